/* Tells whether a script has changed the tables that it shares with later ones. A fresh Lua state
 * for each script would cost many times as much as most scripts do, and so would a look at all of
 * them.
 *
 * A script comes by such a table only through a global. So it gets a stand-in for the globals,
 * which it has no way to name, and which notes the tables that it hands out. */
#include "lockd/script/pristine.h"

#include <lua5.1/lauxlib.h>
#include <string.h>

#include "lockd/base/bytes.h"
#include "lockd/base/messages.h"

#define MAX_TABLES 16
#define STAND_IN "ringstar.globals" /* in the registry */

typedef struct table {
    const void *address;
    int anchor; /* its index in the registry */
    bool reached;
    ld_buf record;
} table;

static struct {
    table tables[MAX_TABLES];
    size_t count;
    int anchors;
    const void *keys_to_all[2]; /* _G and getmetatable */
    bool all_reached;
} shared;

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
        lua_rawseti(w->lua, LUA_REGISTRYINDEX, ++shared.anchors);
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

static int read_global(lua_State *lua)
{
    lua_gettable(lua, LUA_GLOBALSINDEX);
    const void *address = lua_topointer(lua, -1);
    shared.all_reached |= address == shared.keys_to_all[0] || address == shared.keys_to_all[1];
    for (table *t = shared.tables; t < shared.tables + shared.count; t++) {
        t->reached |= address == t->address;
    }
    return 1;
}

static int write_global(lua_State *lua)
{
    shared.all_reached = true;
    lua_settable(lua, LUA_GLOBALSINDEX);
    return 0;
}

static void make_stand_in(lua_State *lua)
{
    static const luaL_Reg methods[] = {
        {"__index", read_global}, {"__newindex", write_global}, {NULL, NULL}};
    lua_newtable(lua);
    lua_newtable(lua);
    luaL_register(lua, NULL, methods);
    lua_setmetatable(lua, -2);
    lua_setfield(lua, LUA_REGISTRYINDEX, STAND_IN);
}

/* Records and pops the table on top. */
static void enlist(lua_State *lua)
{
    if (shared.count == MAX_TABLES) {
        ld_fatal("scripts share more than %d tables", MAX_TABLES);
    }
    table *t = &shared.tables[shared.count++];
    t->address = lua_topointer(lua, -1);
    t->anchor = ++shared.anchors;
    t->record.size = 0;
    lua_pushvalue(lua, -1);
    lua_rawseti(lua, LUA_REGISTRYINDEX, t->anchor);
    visit_table(&(walk){.lua = lua, .record = &t->record});
}

void ld_pristine_record(lua_State *lua)
{
    shared.count = 0;
    shared.anchors = 0;
    shared.all_reached = false;
    /* _G is among the globals. */
    for (lua_pushnil(lua); lua_next(lua, LUA_GLOBALSINDEX);) {
        if (lua_istable(lua, -1)) {
            enlist(lua);
        } else {
            lua_pop(lua, 1);
        }
    }
    lua_getmetatable(lua, LUA_GLOBALSINDEX);
    enlist(lua);
    lua_pushliteral(lua, "");
    lua_getmetatable(lua, -1);
    enlist(lua);
    lua_getglobal(lua, "getmetatable");
    shared.keys_to_all[0] = lua_topointer(lua, LUA_GLOBALSINDEX);
    shared.keys_to_all[1] = lua_topointer(lua, -1);
    lua_pop(lua, 2);
    make_stand_in(lua);
}

void ld_pristine_watch(lua_State *lua)
{
    lua_getfield(lua, LUA_REGISTRYINDEX, STAND_IN);
    lua_setfenv(lua, -2);
}

bool ld_is_pristine(lua_State *lua)
{
    int top = lua_gettop(lua);
    bool same = true;
    for (table *t = shared.tables; same && t < shared.tables + shared.count; t++) {
        if (t->reached || shared.all_reached) {
            lua_rawgeti(lua, LUA_REGISTRYINDEX, t->anchor);
            same = visit_table(&(walk){.lua = lua, .expected = ld_view(&t->record)});
        }
        t->reached = false;
    }
    shared.all_reached = false;
    lua_settop(lua, top);
    return same;
}
