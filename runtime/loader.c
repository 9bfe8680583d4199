/* Passes what the store reads back to a replica. */
#include "runtime/loader.h"

static struct rs_replica *replica_of(void *arg)
{
    return ((struct rs_reloading *)arg)->replica;
}

static const char *load_binding(void *arg, const void *mark, size_t size)
{
    return rs_replica_load_binding(replica_of(arg), mark, size);
}

static const char *load_record(void *arg, const void *record, size_t size)
{
    return rs_replica_load(replica_of(arg), record, size);
}

static void load_gap(void *arg)
{
    rs_replica_load_gap(replica_of(arg));
}

static const char *load_end(void *arg, bool dropped)
{
    return rs_replica_load_end(replica_of(arg), dropped);
}

static size_t take_mark(void *arg, void *buffer)
{
    return rs_replica_take_mark(replica_of(arg), true, buffer);
}

static ringstar_code restore(void *arg, struct rs_snapshot_file *snapshot)
{
    const struct rs_reloading *reloading = arg;
    return reloading->restore(reloading->arg, snapshot);
}

struct rs_loader rs_loader_for(struct rs_reloading *reloading)
{
    return (struct rs_loader){reloading, load_binding, restore,   load_record,
                              load_gap,  load_end,     take_mark, NULL};
}
