/* Converts between Lua values and replies by the rules of Redis. */
#ifndef LOCKD_SCRIPT_CONVERT_H
#define LOCKD_SCRIPT_CONVERT_H

#include <lua5.1/lua.h>

#include "lockd/base/resp.h"

/* `script_resp3` is what the script chose with redis.setresp(). */

/* Pushes the first of some replies, and moves past it. */
void ld_lua_push_reply(lua_State *lua, ld_bytes *replies);

/* Pushes the table {[field] = text}. */
void ld_lua_push_tagged(lua_State *lua, const char *field, ld_bytes text);

/* Pops a value and writes it as a reply. Raises an error if it is too deep or too large. */
void ld_lua_pop_reply(lua_State *lua, ld_out out, bool script_resp3);

/* The string or number at `index`. Its data is NULL for any other value. */
ld_bytes ld_lua_bytes(lua_State *lua, int index);

/* If the value on top is a table whose own `field` has `type`, pushes that. */
bool ld_lua_push_field(lua_State *lua, const char *field, int type);

#endif
