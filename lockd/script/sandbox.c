/* Runs scripts in a Lua state that can reach nothing but its host. The state serves the next script
 * too, with what it has compiled, unless a script has left a trace in it. */
#include "lockd/script/sandbox.h"

#include <lua5.1/lauxlib.h>
#include <lua5.1/lualib.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/script/convert.h"
#include "lockd/script/frames.h"
#include "lockd/script/pristine.h"

#define MAX_MEMORY (64U << 20)
#define MAX_KEPT_MEMORY (8U << 20) /* from one script to the next */
#define MAX_INSTRUCTIONS 20000000
#define INSTRUCTIONS_A_HOOK 1000 /* low, since each coroutine counts afresh */
#define MAX_ERROR 1024
#define COMPILED "ringstar.compiled" /* in the registry: functions by their source */

static struct {
    lua_State *lua;
    size_t memory;
    /* These live here because a Lua error unwinds past their users. */
    ld_buf answer;
    ld_bytes argv[LD_MAX_ARGUMENTS];
} kept;

/* The script in progress. */
static struct run {
    const ld_sandbox_host *host;
    const ld_op *op;
    ld_out out;
    ld_script_call call;
    ld_ending ending;
    uint8_t db;
    bool tuned_collector;
    int error_line;
    size_t most_memory;
    size_t instructions;
} run;

static void *allocate(void *argument, void *block, size_t old_size, size_t size)
{
    (void)argument;
    if (size > MAX_MEMORY || (kept.memory += size - old_size) > run.most_memory) {
        run.host->stop("it used more than 64 MiB");
    }
    if (size) {
        return ld_realloc(block, size);
    }
    free(block);
    return NULL;
}

static void count_instructions(lua_State *lua, lua_Debug *where)
{
    (void)lua;
    (void)where;
    run.instructions += INSTRUCTIONS_A_HOOK;
    if (run.instructions > MAX_INSTRUCTIONS) {
        run.host->stop("it ran more than 20 million instructions");
    }
}

/* Returns NULL, or why the arguments make no command. */
static const char *take_command(lua_State *lua)
{
    int count = lua_gettop(lua);
    size_t size = 0;
    if (count == 0) {
        return "ERR Please specify at least one argument for this redis lib call";
    }
    if (count > LD_MAX_ARGUMENTS) {
        return "ERR a command may have 8192 arguments at most";
    }
    for (int i = 1; i <= count; i++) {
        if (lua_type(lua, i) == LUA_TNUMBER) {
            char digits[32];
            (void)snprintf(digits, sizeof digits, "%.17g", lua_tonumber(lua, i));
            lua_pushstring(lua, digits);
            lua_replace(lua, i);
        } else if (lua_type(lua, i) != LUA_TSTRING) {
            return "ERR Lua redis lib command arguments must be strings or integers";
        }
        kept.argv[i - 1] = ld_lua_bytes(lua, i);
        size += kept.argv[i - 1].size;
    }
    run.call.argc = (size_t)count;
    return size > LD_MAX_REQUEST ? "ERR a command may have 1048576 bytes at most" : NULL;
}

static int redis_pcall(lua_State *lua)
{
    const char *problem = take_command(lua);
    if (problem) {
        ld_lua_push_tagged(lua, "err", ld_text(problem));
        return 1;
    }
    kept.answer.size = 0;
    run.host->call(&run.call);
    ld_bytes answer = ld_view(&kept.answer);
    ld_lua_push_reply(lua, &answer);
    return 1;
}

static int redis_call(lua_State *lua)
{
    redis_pcall(lua);
    if (!ld_lua_push_field(lua, "err", LUA_TSTRING)) {
        return 1;
    }
    lua_pop(lua, 1);
    return lua_error(lua);
}

static bool has_one_string(lua_State *lua)
{
    if (lua_gettop(lua) == 1 && lua_type(lua, 1) == LUA_TSTRING) {
        return true;
    }
    ld_lua_push_tagged(lua, "err", ld_text("ERR wrong number or type of arguments"));
    return false;
}

static int redis_status_reply(lua_State *lua)
{
    if (has_one_string(lua)) {
        ld_lua_push_tagged(lua, "ok", ld_lua_bytes(lua, 1));
    }
    return 1;
}

/* A message of one word has no code of its own, and gets ERR. */
static int redis_error_reply(lua_State *lua)
{
    if (!has_one_string(lua)) {
        return 1;
    }
    const char *text = lua_tostring(lua, 1);
    text += *text == '-';
    lua_pushfstring(lua, "%s%s", strchr(text, ' ') ? "" : "ERR ", text);
    ld_lua_push_tagged(lua, "err", ld_lua_bytes(lua, -1));
    return 1;
}

static int redis_sha1hex(lua_State *lua)
{
    char sha[LD_SHA_SIZE + 1];
    if (lua_gettop(lua) != 1) {
        return luaL_error(lua, "wrong number of arguments");
    }
    ld_script_sha(lua_isstring(lua, 1) ? ld_lua_bytes(lua, 1) : ld_text(""), sha);
    lua_pushstring(lua, sha);
    return 1;
}

static int redis_setresp(lua_State *lua)
{
    lua_Number version = luaL_checknumber(lua, 1);
    if (version != 2 && version != 3) {
        return luaL_error(lua, "RESP version must be 2 or 3.");
    }
    run.call.out.resp3 = version == 3;
    return 0;
}

/* A script may run several times and may not commit, so what it logs is dropped. */
static int redis_log(lua_State *lua)
{
    (void)lua;
    return 0;
}

/* Effects are all that is ever replicated. */
static int redis_replicate_commands(lua_State *lua)
{
    lua_pushboolean(lua, true);
    return 1;
}

/* Like Redis, it gives the error of a failed command as a string. */
static int protected_call(lua_State *lua)
{
    luaL_checkany(lua, 1);
    bool failed = lua_pcall(lua, lua_gettop(lua) - 1, LUA_MULTRET, 0) != 0;
    luaL_checkstack(lua, 2, "too many results");
    if (failed && ld_lua_push_field(lua, "err", LUA_TSTRING)) {
        lua_replace(lua, -2);
    }
    lua_pushboolean(lua, !failed);
    lua_insert(lua, 1);
    return lua_gettop(lua);
}

/* Its settings are in no table, so any use counts as a trace. */
static int collect_garbage(lua_State *lua)
{
    run.tuned_collector = true;
    return lua_tocfunction(lua, lua_upvalueindex(1))(lua);
}

/* Raises the message on top, with the script's line. The stand-in for the globals may lie between.
 */
static int refuse_global(lua_State *lua)
{
    luaL_where(lua, 1);
    if (lua_objlen(lua, -1) == 0) {
        lua_pop(lua, 1);
        luaL_where(lua, 2);
    }
    lua_insert(lua, -2);
    lua_concat(lua, 2);
    return lua_error(lua);
}

static int refuse_global_read(lua_State *lua)
{
    lua_pushfstring(lua, "Script attempted to access nonexistent global variable '%s'",
                    luaL_checkstring(lua, 2));
    return refuse_global(lua);
}

static int refuse_global_write(lua_State *lua)
{
    lua_pushliteral(lua, "Attempt to modify a readonly table");
    return refuse_global(lua);
}

static void open_redis(lua_State *lua)
{
    static const luaL_Reg functions[] = {
        {"call", redis_call},
        {"pcall", redis_pcall},
        {"status_reply", redis_status_reply},
        {"error_reply", redis_error_reply},
        {"sha1hex", redis_sha1hex},
        {"setresp", redis_setresp},
        {"log", redis_log},
        {"replicate_commands", redis_replicate_commands},
        {NULL, NULL},
    };
    static const char *const levels[] = {"LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"};
    luaL_register(lua, "redis", functions);
    for (size_t i = 0; i < LD_COUNT(levels); i++) {
        lua_pushinteger(lua, (lua_Integer)i);
        lua_setfield(lua, -2, levels[i]);
    }
    lua_register(lua, "pcall", protected_call);
}

static void open_libraries(lua_State *lua)
{
    static const lua_CFunction libraries[] = {luaopen_base, luaopen_table, luaopen_string,
                                              luaopen_math};
    static const char *const removed[] = {"dofile",  "loadfile", "load",     "loadstring",
                                          "getfenv", "setfenv",  "newproxy", "print"};
    for (size_t i = 0; i < LD_COUNT(libraries); i++) {
        lua_pushcfunction(lua, libraries[i]);
        lua_call(lua, 0, 0);
    }
    for (size_t i = 0; i < LD_COUNT(removed); i++) {
        lua_pushnil(lua);
        lua_setglobal(lua, removed[i]);
    }
    lua_getglobal(lua, "collectgarbage");
    lua_pushcclosure(lua, collect_garbage, 1);
    lua_setglobal(lua, "collectgarbage");
    lua_getglobal(lua, "string");
    lua_pushnil(lua);
    lua_setfield(lua, -2, "dump");
}

static void set_list(lua_State *lua, const char *name, ld_bytes *values, int64_t count)
{
    lua_pushstring(lua, name);
    lua_createtable(lua, (int)count, 0);
    for (int i = 1; i <= count; i++) {
        ld_lua_push_reply(lua, values);
        lua_rawseti(lua, -2, i);
    }
    lua_rawset(lua, LUA_GLOBALSINDEX);
}

static void set_arguments(lua_State *lua)
{
    ld_bytes values = run.op->extra;
    ld_value array = {0};
    ld_parse_value(&values, &array);
    set_list(lua, "KEYS", &values, run.op->number);
    set_list(lua, "ARGV", &values, array.number - run.op->number);
}

static void clear_arguments(lua_State *lua)
{
    static const char *const names[] = {"KEYS", "ARGV"};
    for (size_t i = 0; i < LD_COUNT(names); i++) {
        lua_pushstring(lua, names[i]);
        lua_pushboolean(lua, false);
        lua_rawset(lua, LUA_GLOBALSINDEX);
    }
}

static lua_State *open_state(void)
{
    static const luaL_Reg guards[] = {
        {"__index", refuse_global_read}, {"__newindex", refuse_global_write}, {NULL, NULL}};
    lua_State *lua = lua_newstate(allocate, NULL);
    open_libraries(lua);
    open_redis(lua);
    clear_arguments(lua);
    lua_newtable(lua);
    luaL_register(lua, NULL, guards);
    lua_setmetatable(lua, LUA_GLOBALSINDEX);
    lua_newtable(lua);
    lua_setfield(lua, LUA_REGISTRYINDEX, COMPILED);
    ld_pristine_record(lua);
    lua_settop(lua, 0);
    return lua;
}

static int note_error_line(lua_State *lua)
{
    lua_Debug frame;
    for (int level = 1; run.error_line <= 0 && lua_getstack(lua, level, &frame); level++) {
        run.error_line = lua_getinfo(lua, "l", &frame) ? frame.currentline : 0;
    }
    return 1;
}

static bool refuse(const char *why, ld_bytes word)
{
    word = ld_prefix(word, MAX_ERROR);
    ld_out_error(run.out, "ERR %s%.*s", why, (int)word.size, word.data);
    run.ending = LD_NOT_COMPILED;
    return false;
}

static bool take_flags(ld_bytes flags)
{
    while (flags.size > 0) {
        ld_bytes flag = ld_take_until(&flags, ",");
        if (ld_equal(flag, ld_text("no-writes"))) {
            run.call.read_only = true;
        } else if (ld_equal(flag, ld_text("allow-oom"))) {
            run.call.allows_oom = true;
        } else if (!ld_is(flag, "allow-stale") && !ld_is(flag, "no-cluster") &&
                   !ld_is(flag, "allow-cross-slot-keys")) {
            return refuse("Unexpected flag in script shebang: ", flag);
        }
    }
    return true;
}

/* Takes a first line such as "#!lua flags=no-writes". Its end stays, and so do line numbers. */
static bool take_shebang(ld_bytes *source)
{
    if (source->size < 2 || memcmp(source->data, "#!", 2) != 0) {
        return true;
    }
    const char *end = memchr(source->data, '\n', source->size);
    if (!end) {
        return refuse("Invalid script shebang", ld_text(""));
    }
    ld_bytes line = ld_prefix(*source, (size_t)(end - source->data));
    *source = ld_after(*source, line.size);
    ld_bytes engine = ld_take_until(&line, " \t\r");
    if (!ld_equal(engine, ld_text("#!lua"))) {
        return refuse("Unexpected engine in script shebang: ", engine);
    }
    for (const ld_bytes option = ld_text("flags="); line.size > 0;) {
        ld_bytes word = ld_take_until(&line, " \t\r");
        if (word.size > 0 && !ld_equal(ld_prefix(word, option.size), option)) {
            return refuse("Unknown lua shebang option: ", word);
        }
        if (word.size > 0 && !take_flags(ld_after(word, option.size))) {
            return false;
        }
    }
    return true;
}

/* Pushes the script as a function. */
static bool compile(lua_State *lua)
{
    ld_bytes source = run.op->value;
    if (!take_shebang(&source)) {
        return false;
    }
    lua_getfield(lua, LUA_REGISTRYINDEX, COMPILED);
    lua_pushlstring(lua, source.data, source.size);
    lua_pushvalue(lua, -1);
    lua_rawget(lua, -3);
    if (lua_isfunction(lua, -1)) {
        return true;
    }
    lua_pop(lua, 1);
    if (source.size > 0 && source.data[0] == LUA_SIGNATURE[0]) {
        lua_pushstring(lua, "bytecode is not accepted");
    } else if (luaL_loadbuffer(lua, source.data, source.size, "@user_script") == 0) {
        ld_pristine_watch(lua);
        lua_pushvalue(lua, -2);
        lua_pushvalue(lua, -2);
        lua_rawset(lua, -5);
        return true;
    }
    return refuse("Error compiling script (new function): ", ld_lua_bytes(lua, -1));
}

static int execute(lua_State *lua)
{
    lua_settop(lua, 0);
    lua_pushcfunction(lua, note_error_line);
    if (!compile(lua)) {
        return 0;
    }
    if (run.op->flags & LD_COMPILE_ONLY) {
        char sha[LD_SHA_SIZE + 1];
        ld_script_sha(run.op->value, sha);
        ld_out_text(run.out, sha);
        return 0;
    }
    set_arguments(lua);
    lua_sethook(lua, count_instructions, LUA_MASKCOUNT, INSTRUCTIONS_A_HOOK);
    if (lua_pcall(lua, 0, 1, 1) != 0) {
        return lua_error(lua);
    }
    ld_lua_pop_reply(lua, run.out, run.call.out.resp3);
    return 0;
}

static void write_error(lua_State *lua)
{
    char sha[LD_SHA_SIZE + 1];
    ld_script_sha(run.op->value, sha);
    bool has_code = ld_lua_push_field(lua, "err", LUA_TSTRING);
    const char *text = lua_isstring(lua, -1) ? lua_tostring(lua, -1) : "the script failed";
    ld_out_error(run.out, "%s%.*s script: %s, on @user_script:%d.", has_code ? "" : "ERR ",
                 MAX_ERROR, text, sha, run.error_line);
    run.ending = LD_RAISED;
}

ld_ending ld_sandbox_run(const ld_sandbox_host *host, const ld_op *script, ld_out out)
{
    run = (struct run){.host = host,
                       .op = script,
                       .out = out,
                       .call = {.argv = kept.argv, .out.buf = &kept.answer, .db = &run.db},
                       .db = script->db,
                       .most_memory = kept.memory + MAX_MEMORY};
    if (!kept.lua) {
        kept.lua = open_state();
    }
    size_t reply_before = out.buf->size;
    if (lua_cpcall(kept.lua, execute, NULL) != 0) {
        out.buf->size = reply_before;
        write_error(kept.lua);
    }
    lua_settop(kept.lua, 0);
    clear_arguments(kept.lua);
    if (run.tuned_collector || kept.memory > MAX_KEPT_MEMORY || !ld_is_pristine(kept.lua)) {
        lua_close(kept.lua);
        kept.lua = NULL;
    }
    return run.ending;
}
