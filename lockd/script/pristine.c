/* Tells whether a script has changed the tables that it shares with later ones. A fresh Lua state
 * for each script would cost many times as much as most scripts do. */
#include "lockd/script/pristine.h"

#include <string.h>

#define TABLES "ringstar.shared" /* in the registry: a list of those tables */

/* A walk either writes the record, or compares with it. */
typedef struct walk {
    lua_State *lua;
    ld_buf *record;
    ld_bytes expected;
} walk;

/* Strings are interned, so an address tells any value but a number or a boolean from all others. */
static bool visit(walk *w, int index)
{
    uint64_t mark[2] = {(uint64_t)lua_type(w->lua, index), 0};
    if (mark[0] == LUA_TSTRING) {
        mark[1] = (uintptr_t)lua_tostring(w->lua, index);
    } else if (mark[0] == LUA_TNUMBER) {
        lua_Number number = lua_tonumber(w->lua, index);
        memcpy(&mark[1], &number, sizeof number);
    } else if (mark[0] == LUA_TBOOLEAN) {
        mark[1] = (uint64_t)lua_toboolean(w->lua, index);
    } else {
        mark[1] = (uintptr_t)lua_topointer(w->lua, index);
    }
    if (w->record) {
        /* Kept alive, so that nothing else comes to have its address. */
        lua_pushvalue(w->lua, index);
        lua_rawseti(w->lua, LUA_REGISTRYINDEX, (int)(w->record->size / sizeof mark) + 1);
        ld_buf_add(w->record, (ld_bytes){(const char *)mark, sizeof mark});
        return true;
    }
    if (w->expected.size < sizeof mark || memcmp(w->expected.data, mark, sizeof mark) != 0) {
        return false;
    }
    w->expected = (ld_bytes){w->expected.data + sizeof mark, w->expected.size - sizeof mark};
    return true;
}

/* Visits and pops the table on top. */
static bool visit_table(walk *w)
{
    lua_State *lua = w->lua;
    for (lua_pushnil(lua); lua_next(lua, -2); lua_pop(lua, 1)) {
        if (!visit(w, -2) || !visit(w, -1)) {
            return false;
        }
    }
    if (!lua_getmetatable(lua, -1)) {
        lua_pushnil(lua);
    }
    bool same = visit(w, -2) && visit(w, -1);
    lua_pop(lua, 2);
    return same;
}

static bool visit_all(walk *w)
{
    int top = lua_gettop(w->lua);
    lua_getfield(w->lua, LUA_REGISTRYINDEX, TABLES);
    bool same = true;
    for (int i = (int)lua_objlen(w->lua, -1); same && i > 0; i--) {
        lua_rawgeti(w->lua, -1, i);
        same = visit_table(w);
    }
    lua_settop(w->lua, top);
    return same;
}

/* Pops the table on top into the list at `list`. */
static void enlist(lua_State *lua, int list)
{
    lua_rawseti(lua, list, (int)lua_objlen(lua, list) + 1);
}

void ld_pristine_record(lua_State *lua, ld_buf *record)
{
    lua_newtable(lua);
    int list = lua_gettop(lua);
    /* _G is among the globals. */
    for (lua_pushnil(lua); lua_next(lua, LUA_GLOBALSINDEX);) {
        if (lua_istable(lua, -1)) {
            enlist(lua, list);
        } else {
            lua_pop(lua, 1);
        }
    }
    lua_getmetatable(lua, LUA_GLOBALSINDEX);
    enlist(lua, list);
    lua_pushliteral(lua, "");
    lua_getmetatable(lua, -1);
    enlist(lua, list);
    lua_pop(lua, 1);
    lua_setfield(lua, LUA_REGISTRYINDEX, TABLES);
    record->size = 0;
    visit_all(&(walk){.lua = lua, .record = record});
}

bool ld_is_pristine(lua_State *lua, ld_bytes record)
{
    return visit_all(&(walk){.lua = lua, .expected = record});
}
