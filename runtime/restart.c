/* Rebuilds the state and the replica from the data directory, and says what was wrong with it. */
#include "runtime/node.h"

#include <inttypes.h>

static struct rs_replica *replica_of(void *node)
{
    return ((ringstar_node *)node)->replica;
}

static const char *load_binding(void *node, const void *mark, size_t size)
{
    return rs_replica_load_binding(replica_of(node), mark, size);
}

static const char *load_record(void *node, const void *record, size_t size)
{
    return rs_replica_load(replica_of(node), record, size);
}

static void load_gap(void *node)
{
    rs_replica_load_gap(replica_of(node));
}

static const char *load_end(void *node, bool dropped)
{
    return rs_replica_load_end(replica_of(node), dropped);
}

static size_t take_mark(void *node, void *buffer)
{
    return rs_replica_take_mark(replica_of(node), true, buffer);
}

static ringstar_code restore_state(void *arg, struct rs_snapshot_file *snapshot)
{
    ringstar_node *node = arg;
    ringstar_stream *stream = &node->job.stream;
    rs_stream_reset(stream, node, RS_FROM_DISK);
    bool restored = node->machine.restore(node->machine.state, stream);
    if (stream->error != RINGSTAR_OK) {
        return RS_FAIL(stream->error, "%s", node->fault.message);
    }
    if (!restored) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "the restore callback refused %s/%s; run the program that wrote it",
                       snapshot->file.dir->path, snapshot->file.name);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_restart_load(ringstar_node *node)
{
    struct rs_store *store = node->store;
    struct rs_loader loader = {node,     load_binding, restore_state, load_record,
                               load_gap, load_end,     take_mark};
    struct rs_findings findings;
    RS_TRY(rs_store_reload(store, &loader, &findings));
    node->journal.log_bytes = findings.log_bytes;
    atomic_store(&node->journal.snapshot_bytes, findings.snapshot_bytes);
    if (findings.damage[0] != '\0') {
        rs_node_log(node, RINGSTAR_LOG_WARNING, "%s; the files will be written anew",
                    findings.damage);
        rs_journal_ask_repair(node);
    }
    if (findings.dropped) {
        rs_node_log(node, RINGSTAR_LOG_WARNING,
                    "dropped a torn or damaged record at byte %" PRIu64
                    ", the end of %s/%s; until a leader has "
                    "checked this replica's log, its vote counts only if every voter agrees",
                    store->segment.end, store->dir.path, store->segment.file.name);
    }
    return RINGSTAR_OK;
}
