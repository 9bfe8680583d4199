/* Tells whether a script has changed the tables that it shares with later ones. */
#ifndef LOCKD_SCRIPT_PRISTINE_H
#define LOCKD_SCRIPT_PRISTINE_H

#include <lua5.1/lua.h>

#include "lockd/base/bytes.h"

/* Records the globals, the libraries and their metatables, as they are now. */
void ld_pristine_record(lua_State *lua, ld_buf *record);
bool ld_is_pristine(lua_State *lua, ld_bytes record);

#endif
