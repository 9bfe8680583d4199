/* Converts between Lua values and replies by the rules of Redis. */
#include "lockd/script/convert.h"

#include <lua5.1/lauxlib.h>
#include <stdlib.h>

#include "lockd/script/frames.h"

#define MAX_DEPTH 64

typedef struct writer {
    lua_State *lua;
    ld_out out;
    bool script_resp3;
    int depth;
} writer;

static void pop_value(writer *w);

ld_bytes ld_lua_bytes(lua_State *lua, int index)
{
    ld_bytes bytes = {0};
    bytes.data = lua_tolstring(lua, index, &bytes.size);
    return bytes;
}

void ld_lua_push_tagged(lua_State *lua, const char *field, ld_bytes text)
{
    lua_createtable(lua, 0, 1);
    lua_pushlstring(lua, text.data, text.size);
    lua_setfield(lua, -2, field);
}

/* A double, a map or a set is a table with one field of that name. */
static void push_resp3(lua_State *lua, const ld_value *value, ld_bytes *replies)
{
    lua_createtable(lua, 0, 1);
    if (value->type == ',') {
        lua_pushnumber(lua, strtod(value->text.data, NULL)); /* which stops at the line's end */
        lua_setfield(lua, -2, "double");
        return;
    }
    lua_newtable(lua);
    for (int64_t i = 0; i < value->number; i++) {
        ld_lua_push_reply(lua, replies);
        if (value->type == '%') {
            ld_lua_push_reply(lua, replies);
        } else {
            lua_pushboolean(lua, true);
        }
        lua_rawset(lua, -3);
    }
    lua_setfield(lua, -2, value->type == '%' ? "map" : "set");
}

void ld_lua_push_reply(lua_State *lua, ld_bytes *replies)
{
    ld_value value;
    if (ld_parse_value(replies, &value) != LD_PARSED) {
        luaL_error(lua, "the server's reply is damaged");
    } else if (value.type == ':') {
        lua_pushnumber(lua, (lua_Number)value.number);
    } else if (value.type == '+' || value.type == '-') {
        ld_lua_push_tagged(lua, value.type == '+' ? "ok" : "err", value.text);
    } else if (value.type == ',' || value.type == '%' || value.type == '~') {
        push_resp3(lua, &value, replies);
    } else if (value.type == '_') {
        lua_pushnil(lua);
    } else if (value.number < 0) {
        lua_pushboolean(lua, false);
    } else if (value.type == '$') {
        lua_pushlstring(lua, value.text.data, value.text.size);
    } else {
        lua_newtable(lua);
        for (int i = 1; i <= value.number; i++) {
            ld_lua_push_reply(lua, replies);
            lua_rawseti(lua, -2, i);
        }
    }
}

bool ld_lua_push_field(lua_State *lua, const char *field, int type)
{
    if (!lua_istable(lua, -1)) {
        return false;
    }
    lua_pushstring(lua, field);
    lua_rawget(lua, -2);
    if (lua_type(lua, -1) == type) {
        return true;
    }
    lua_pop(lua, 1);
    return false;
}

static void write_pairs(writer *w, bool with_values)
{
    size_t count = 0;
    for (lua_pushnil(w->lua); lua_next(w->lua, -2); lua_pop(w->lua, 1)) {
        count++;
    }
    (with_values ? ld_out_map : ld_out_set)(w->out, count);
    for (lua_pushnil(w->lua); lua_next(w->lua, -2);) {
        lua_pushvalue(w->lua, -2);
        pop_value(w);
        if (with_values) {
            pop_value(w);
        } else {
            lua_pop(w->lua, 1);
        }
    }
}

/* An array ends at its first nil. */
static void write_array(writer *w)
{
    int count = 0;
    for (bool more = true; more; count += more) {
        lua_rawgeti(w->lua, -1, count + 1);
        more = !lua_isnil(w->lua, -1);
        lua_pop(w->lua, 1);
    }
    ld_out_array(w->out, (size_t)count);
    for (int i = 1; i <= count; i++) {
        lua_rawgeti(w->lua, -1, i);
        pop_value(w);
    }
}

static void write_table(writer *w)
{
    lua_State *lua = w->lua;
    int top = lua_gettop(lua);
    if (ld_lua_push_field(lua, "err", LUA_TSTRING)) {
        ld_out_line(w->out, '-', ld_text(lua_tostring(lua, -1)));
    } else if (ld_lua_push_field(lua, "ok", LUA_TSTRING)) {
        ld_out_line(w->out, '+', ld_text(lua_tostring(lua, -1)));
    } else if (ld_lua_push_field(lua, "double", LUA_TNUMBER)) {
        ld_out_double(w->out, lua_tonumber(lua, -1));
    } else if (ld_lua_push_field(lua, "map", LUA_TTABLE)) {
        write_pairs(w, true);
    } else if (ld_lua_push_field(lua, "set", LUA_TTABLE)) {
        write_pairs(w, false);
    } else {
        write_array(w);
    }
    lua_settop(lua, top);
}

/* Out of range it gives what x86's conversion gives Redis, without the undefined behaviour. */
static int64_t truncate_number(double number)
{
    return number >= -0x1p63 && number < 0x1p63 ? (int64_t)number : INT64_MIN;
}

static void write_boolean(const writer *w, bool value)
{
    if (w->script_resp3 && w->out.resp3) {
        ld_out_line(w->out, '#', ld_text(value ? "t" : "f"));
    } else if (w->script_resp3 || value) {
        ld_out_integer(w->out, value);
    } else {
        ld_out_null(w->out);
    }
}

static void pop_value(writer *w)
{
    lua_State *lua = w->lua;
    if (++w->depth > MAX_DEPTH || !lua_checkstack(lua, 8)) {
        luaL_error(lua, "the reply is nested more than %d deep", MAX_DEPTH);
    }
    int type = lua_type(lua, -1);
    if (type == LUA_TSTRING) {
        ld_out_bulk(w->out, ld_lua_bytes(lua, -1));
    } else if (type == LUA_TNUMBER) {
        ld_out_integer(w->out, truncate_number(lua_tonumber(lua, -1)));
    } else if (type == LUA_TBOOLEAN) {
        write_boolean(w, lua_toboolean(lua, -1));
    } else if (type == LUA_TTABLE) {
        write_table(w);
    } else {
        ld_out_null(w->out);
    }
    if (w->out.buf->size > RINGSTAR_MAX_REPLY) {
        luaL_error(lua, "the reply exceeds 2 MiB");
    }
    lua_pop(lua, 1);
    w->depth--;
}

void ld_lua_pop_reply(lua_State *lua, ld_out out, bool script_resp3)
{
    pop_value(&(writer){.lua = lua, .out = out, .script_resp3 = script_resp3});
}
