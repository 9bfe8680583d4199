/* Tells whether a script has changed the tables that it shares with later ones. */
#ifndef LOCKD_SCRIPT_PRISTINE_H
#define LOCKD_SCRIPT_PRISTINE_H

#include <lua5.1/lua.h>
#include <stdbool.h>

/* Records the globals, the libraries and their metatables, as they are now. A process has one such
 * record. */
void ld_pristine_record(lua_State *lua);

/* Call on every script, which is on top of the stack, before it first runs. */
void ld_pristine_watch(lua_State *lua);

/* Call after each run. */
bool ld_is_pristine(lua_State *lua);

#endif
