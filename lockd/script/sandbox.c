/* The worker process: runs each script in a fresh Lua state that can reach nothing but the server.
 * At a limit it exits, so that no pcall can catch the error and go on. */
#include <lua5.1/lauxlib.h>
#include <lua5.1/lualib.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"
#include "lockd/script/convert.h"
#include "lockd/script/frames.h"
#include "lockd/script/sandbox.h"
#include "lockd/state/batch.h"

#define MAX_MEMORY (64U << 20)
#define MAX_INSTRUCTIONS 20000000
#define INSTRUCTIONS_A_HOOK 1000 /* low, since each coroutine counts afresh */
#define MAX_ERROR 1024

/* The script in progress. Buffers live here because a Lua error unwinds past their users. */
static struct {
    ld_op op;
    char sha[LD_SHA_SIZE + 1];
    ld_message_type ending;
    bool client_resp3;
    bool script_resp3;
    int error_line;
    size_t memory;
    size_t instructions;
    ld_buf request;
    ld_buf answer;
    ld_buf text;
} run;

static void tell(ld_message_type type, ld_bytes body)
{
    ld_buf frame = {0};
    ld_message_add(&frame, type, body);
    while (frame.size) {
        if (ld_send(LD_WORKER_FD, &frame) != LD_IO_OK)
            _exit(0);
    }
    ld_buf_free(&frame);
}

static ld_bytes hear(ld_buf *buf)
{
    ld_message message;
    buf->size = 0;
    for (ld_parsed parsed; (parsed = ld_message_parse(ld_view(buf), &message)) != LD_PARSED;) {
        if (parsed == LD_MALFORMED || ld_receive(LD_WORKER_FD, buf) != LD_IO_OK)
            _exit(0);
    }
    return message.body;
}

static ld_out fresh_text(void)
{
    run.text.size = 0;
    return (ld_out){&run.text, run.client_resp3};
}

static _Noreturn void stop(const char *why)
{
    tell(LD_MESSAGE_STOPPED, ld_text(why));
    _exit(0);
}

static void *allocate(void *argument, void *block, size_t old_size, size_t size)
{
    (void)argument;
    if (size > MAX_MEMORY || (run.memory += size - old_size) > MAX_MEMORY)
        stop("it used more than 64 MiB");
    if (size)
        return ld_realloc(block, size);
    free(block);
    return NULL;
}

static void count_instructions(lua_State *lua, lua_Debug *where)
{
    (void)lua;
    (void)where;
    run.instructions += INSTRUCTIONS_A_HOOK;
    if (run.instructions > MAX_INSTRUCTIONS)
        stop("it ran more than 20 million instructions");
}

/* Returns NULL, or why the arguments make no command. */
static const char *write_command(lua_State *lua, ld_out out)
{
    int count = lua_gettop(lua);
    if (count == 0)
        return "ERR Please specify at least one argument for this redis lib call";
    ld_out_array(out, (size_t)count);
    for (int i = 1; i <= count; i++) {
        char digits[32];
        if (lua_type(lua, i) == LUA_TNUMBER) {
            (void)snprintf(digits, sizeof digits, "%.17g", lua_tonumber(lua, i));
            ld_out_text(out, digits);
        } else if (lua_type(lua, i) == LUA_TSTRING) {
            ld_out_bulk(out, ld_lua_bytes(lua, i));
        } else {
            return "ERR Lua redis lib command arguments must be strings or integers";
        }
        if (out.buf->size > LD_MAX_REQUEST)
            return "ERR a command may have 1048576 bytes at most";
    }
    return NULL;
}

static int redis_pcall(lua_State *lua)
{
    const char *problem = write_command(lua, fresh_text());
    if (problem) {
        ld_lua_push_tagged(lua, "err", ld_text(problem));
        return 1;
    }
    tell(LD_MESSAGE_CALL, ld_view(&run.text));
    ld_bytes answer = hear(&run.answer);
    ld_lua_push_reply(lua, &answer, run.script_resp3);
    return 1;
}

static int redis_call(lua_State *lua)
{
    redis_pcall(lua);
    if (!ld_lua_push_field(lua, "err", LUA_TSTRING))
        return 1;
    lua_pop(lua, 1);
    return lua_error(lua);
}

static bool has_one_string(lua_State *lua)
{
    if (lua_gettop(lua) == 1 && lua_type(lua, 1) == LUA_TSTRING)
        return true;
    ld_lua_push_tagged(lua, "err", ld_text("ERR wrong number or type of arguments"));
    return false;
}

static int redis_status_reply(lua_State *lua)
{
    if (has_one_string(lua))
        ld_lua_push_tagged(lua, "ok", ld_lua_bytes(lua, 1));
    return 1;
}

/* A message of one word has no code of its own, and gets ERR. */
static int redis_error_reply(lua_State *lua)
{
    if (!has_one_string(lua))
        return 1;
    const char *text = lua_tostring(lua, 1);
    text += *text == '-';
    lua_pushfstring(lua, "%s%s", strchr(text, ' ') ? "" : "ERR ", text);
    ld_lua_push_tagged(lua, "err", ld_lua_bytes(lua, -1));
    return 1;
}

static int redis_sha1hex(lua_State *lua)
{
    char sha[LD_SHA_SIZE + 1];
    if (lua_gettop(lua) != 1)
        return luaL_error(lua, "wrong number of arguments");
    ld_script_sha(lua_isstring(lua, 1) ? ld_lua_bytes(lua, 1) : ld_text(""), sha);
    lua_pushstring(lua, sha);
    return 1;
}

static int redis_setresp(lua_State *lua)
{
    lua_Number version = luaL_checknumber(lua, 1);
    if (version != 2 && version != 3)
        return luaL_error(lua, "RESP version must be 2 or 3.");
    run.script_resp3 = version == 3;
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
    if (failed && ld_lua_push_field(lua, "err", LUA_TSTRING))
        lua_replace(lua, -2);
    lua_pushboolean(lua, !failed);
    lua_insert(lua, 1);
    return lua_gettop(lua);
}

static int refuse_global_read(lua_State *lua)
{
    return luaL_error(lua, "Script attempted to access nonexistent global variable '%s'",
                      luaL_checkstring(lua, 2));
}

static int refuse_global_write(lua_State *lua)
{
    return luaL_error(lua, "Attempt to modify a readonly table");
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
    lua_getglobal(lua, "string");
    lua_pushnil(lua);
    lua_setfield(lua, -2, "dump");
}

static void set_list(lua_State *lua, const char *name, ld_bytes *values, int64_t count)
{
    lua_createtable(lua, (int)count, 0);
    for (int i = 1; i <= count; i++) {
        ld_lua_push_reply(lua, values, false);
        lua_rawseti(lua, -2, i);
    }
    lua_setglobal(lua, name);
}

static void set_globals(lua_State *lua)
{
    static const luaL_Reg guards[] = {
        {"__index", refuse_global_read}, {"__newindex", refuse_global_write}, {NULL, NULL}};
    ld_bytes values = run.op.extra;
    ld_value array = {0};
    ld_parse_value(&values, &array);
    open_libraries(lua);
    open_redis(lua);
    set_list(lua, "KEYS", &values, run.op.number);
    set_list(lua, "ARGV", &values, array.number - run.op.number);
    lua_newtable(lua);
    luaL_register(lua, NULL, guards);
    lua_setmetatable(lua, LUA_GLOBALSINDEX);
    lua_settop(lua, 0);
}

static int note_error_line(lua_State *lua)
{
    lua_Debug frame;
    for (int level = 1; run.error_line <= 0 && lua_getstack(lua, level, &frame); level++)
        run.error_line = lua_getinfo(lua, "l", &frame) ? frame.currentline : 0;
    return 1;
}

static bool compile(lua_State *lua)
{
    ld_bytes source = run.op.value;
    if (source.size > 0 && source.data[0] == LUA_SIGNATURE[0])
        lua_pushstring(lua, "bytecode is not accepted");
    else if (luaL_loadbuffer(lua, source.data, source.size, "@user_script") == 0)
        return true;
    ld_out_error(fresh_text(), "ERR Error compiling script (new function): %.*s", MAX_ERROR,
                 lua_tostring(lua, -1));
    run.ending = LD_MESSAGE_NOT_COMPILED;
    return false;
}

static int execute(lua_State *lua)
{
    set_globals(lua);
    lua_pushcfunction(lua, note_error_line);
    if (!compile(lua))
        return 0;
    if (run.op.flags & LD_COMPILE_ONLY) {
        ld_out_text(fresh_text(), run.sha);
        return 0;
    }
    lua_sethook(lua, count_instructions, LUA_MASKCOUNT, INSTRUCTIONS_A_HOOK);
    if (lua_pcall(lua, 0, 1, 1) != 0)
        return lua_error(lua);
    ld_lua_pop_reply(lua, fresh_text(), run.script_resp3);
    return 0;
}

static void write_error(lua_State *lua)
{
    bool has_code = ld_lua_push_field(lua, "err", LUA_TSTRING);
    const char *text = lua_isstring(lua, -1) ? lua_tostring(lua, -1) : "the script failed";
    ld_out_error(fresh_text(), "%s%.*s script: %s, on @user_script:%d.", has_code ? "" : "ERR ",
                 MAX_ERROR, text, run.sha, run.error_line);
    run.ending = LD_MESSAGE_RAISED;
}

static void run_script(ld_bytes request)
{
    ld_reader reader = {.rest = request};
    run.client_resp3 = ld_get(&reader, 1) != 0;
    if (!ld_op_next(&reader.rest, &run.op))
        _exit(1);
    run.script_resp3 = false;
    run.error_line = 0;
    run.instructions = 0;
    run.ending = LD_MESSAGE_RETURNED;
    ld_script_sha(run.op.value, run.sha);
    lua_State *lua = lua_newstate(allocate, NULL);
    if (lua_cpcall(lua, execute, NULL) != 0)
        write_error(lua);
    tell(run.ending, ld_view(&run.text));
    lua_close(lua);
}

int ld_worker_main(int argc, char **argv)
{
    (void)argv;
    struct stat channel;
    if (argc != 1 || fstat(LD_WORKER_FD, &channel) != 0 || !S_ISSOCK(channel.st_mode)) {
        ld_complain(LD_WORKER_COMMAND " is for `ringstar serve` to start");
        return 2;
    }
    prctl(PR_SET_NAME, "ringstar-lua");
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0});
    tell(LD_MESSAGE_READY, ld_text(""));
    for (;;)
        run_script(hear(&run.request));
}
