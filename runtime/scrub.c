/* Looks for rot slowly enough to stay out of the log's way, and has a checkpoint replace it. */
#include "runtime/node.h"

#define BYTES_A_SECOND (4U << 20)
#define RESTS_A_PASS 9 /* it reads for a tenth of the time at most */

static ringstar_code rest(void *arg, size_t bytes_read)
{
    struct rs_scrub *scrub = &((ringstar_node *)arg)->scrub;
    rs_watch_end(&scrub->watch);
    bool quit = rs_gate_wait_for(&scrub->quit, 0, bytes_read * RINGSTAR_SECOND / BYTES_A_SECOND);
    rs_watch_begin(&scrub->watch);
    return quit ? RINGSTAR_CLOSED : RINGSTAR_OK;
}

static ringstar_code make_pass(ringstar_node *node)
{
    struct rs_scrub *scrub = &node->scrub;
    struct rs_pace pace = {rest, node};
    rs_watch_begin(&scrub->watch);
    ringstar_code code = rs_store_verify(node->store, (void *)scrub->scratch.data, &pace);
    rs_journal_measure(node, true);
    rs_watch_end(&scrub->watch);
    return code;
}

static void *run(void *arg)
{
    ringstar_node *node = arg;
    uint64_t least_ns = node->setup.config.scrub_pause_ns;
    ringstar_code code = RINGSTAR_OK;
    for (uint64_t pause_ns = least_ns;
         code != RINGSTAR_CLOSED && !rs_gate_wait_for(&node->scrub.quit, 0, pause_ns);) {
        uint64_t began_ns = rs_boot_ns();
        code = rs_journal_owes_repair(node) ? RINGSTAR_BUSY : make_pass(node);
        pause_ns = rs_max(least_ns, RESTS_A_PASS * (rs_boot_ns() - began_ns));
        if (code == RS_DAMAGE) {
            rs_node_log(node, RINGSTAR_LOG_WARNING, "%s; it will be written anew from memory",
                        ringstar_error());
            rs_journal_ask_repair(node);
        } else if (code == RINGSTAR_STORAGE || code == RINGSTAR_SYSTEM) {
            rs_node_log(node, RINGSTAR_LOG_WARNING, "the data directory could not be checked: %s",
                        ringstar_error());
        }
    }
    return NULL;
}

ringstar_code rs_scrub_start(ringstar_node *node)
{
    RS_TRY(rs_buffer_map(&node->scrub.scratch, sizeof(struct rs_snapshot_file)));
    return rs_thread_start(&node->scrub.thread, "ringstar-scrub", run, node);
}

bool rs_scrub_stop(ringstar_node *node, uint64_t patience_ns)
{
    struct rs_scrub *scrub = &node->scrub;
    rs_gate_open(&scrub->quit);
    bool ended = rs_watch_join(&scrub->watch, &scrub->thread, patience_ns);
    if (ended) {
        rs_buffer_unmap(&scrub->scratch);
    }
    return ended;
}
