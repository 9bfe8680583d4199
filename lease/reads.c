/* The reads that wait at one replica, and the choice of what each has to wait for. */
#include "lease/reads.h"

#include <stdlib.h>
#include <string.h>

/* Followed by the query, padded. */
struct read {
    struct rs_ticket ticket;
    uint64_t deadline_ns; /* a timeout, until the read is planned */
    uint64_t fallback_ns; /* when a read under a lease asks for an index after all */
    uint64_t round;       /* of read-index, while it waits for one */
    uint32_t size;
    uint8_t tally; /* that says how it was served */
    bool has_target;
    uint64_t target[RS_MAX_LANES]; /* it runs once each lane has applied this far */
};

static size_t record_bytes(size_t query_size)
{
    return sizeof(struct read) + rs_align8(query_size);
}

bool rs_reads_init(struct rs_reads *reads)
{
    const struct rs_settings *settings = &reads->group->context->settings;
    reads->capacity = settings->queue_bytes + settings->queue_requests * record_bytes(1);
    reads->records = rs_pager_take(reads->group->context->host.pager, reads->capacity);
    reads->review_ns = RS_NEVER;
    return reads->records != NULL;
}

void rs_reads_free(struct rs_reads *reads)
{
    rs_pager_give_back(reads->group->context->host.pager, reads->records, reads->capacity);
}

bool rs_reads_add(struct rs_reads *reads, const void *data, size_t size, uint64_t timeout_ns,
                  const struct rs_ticket *ticket)
{
    if (reads->count >= reads->group->context->settings.queue_requests ||
        record_bytes(size) > reads->capacity - reads->used) {
        return false;
    }
    struct read *read = (void *)(reads->records + reads->used);
    *read = (struct read){.ticket = *ticket,
                          .deadline_ns = timeout_ns,
                          .size = (uint32_t)size,
                          .tally = RS_TALLY_READ_BY_INDEX};
    if (size != 0) {
        memcpy(read + 1, data, size);
    }
    reads->used += record_bytes(size);
    reads->count++;
    return true;
}

bool rs_reads_add_after(struct rs_reads *reads, uint64_t index, const void *data, size_t size,
                        uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    struct read *read = (void *)(reads->records + reads->used);
    if (!rs_reads_add(reads, data, size, timeout_ns, ticket)) {
        return false;
    }
    read->has_target = true;
    read->target[0] = index;
    read->tally = RS_TALLY_READ_ROUTED;
    return true;
}

/* Early execution runs commands that commute in different orders on different replicas, which a
 * query of more than one key could see. */
bool rs_reads_need_log(const struct rs_reads *reads, const void *data, size_t size)
{
    const struct rs_context *context = reads->group->context;
    if (reads->policy->row->through_log) {
        return true;
    }
    if (!reads->ordering->reorders || context->host.keys == NULL) {
        return false;
    }
    struct rs_keys keys;
    rs_keys_of(context, data, size, true, &keys);
    return keys.count != 1;
}

/* Under a lease, whatever is committed is in the log. A leader knows which entries those are;
 * anyone else waits for all that touch the query's keys. */
static void find_lease_target(struct rs_group *group, const void *data, size_t size,
                              uint64_t *target)
{
    struct rs_keys keys;
    bool has_keys = false;
    for (uint32_t i = 0; i < group->count; i++) {
        const struct rs_lane *lane = &group->lanes[i];
        uint64_t end = rs_lane_is_established(lane) ? lane->commit : lane->log.last;
        target[i] = lane->applied.index; /* a snapshot could take it back */
        if (end > lane->applied.index) {
            if (!has_keys) {
                rs_keys_of(group->context, data, size, true, &keys);
                has_keys = true;
            }
            target[i] =
                rs_max(target[i], rs_min(end, rs_conflicts_last(&group->conflicts[i], &keys)));
        }
    }
}

bool rs_reads_may_run_now(struct rs_reads *reads, const void *data, size_t size, uint64_t now_ns)
{
    uint64_t target[RS_MAX_LANES];
    if (!rs_policy_is_current(reads->policy, now_ns) || rs_reads_need_log(reads, data, size)) {
        return false;
    }
    find_lease_target(reads->group, data, size, target);
    return rs_group_has_applied(reads->group, target);
}

static void plan(struct rs_reads *reads, struct read *read)
{
    struct rs_context *context = reads->group->context;
    read->deadline_ns = rs_later(context->now_ns, read->deadline_ns);
    read->fallback_ns = RS_NEVER;
    if (read->has_target) {
        return;
    }
    if (!rs_policy_is_current(reads->policy, context->now_ns)) {
        read->round = rs_read_index_want(reads->read_index);
        return;
    }
    find_lease_target(reads->group, read + 1, read->size, read->target);
    read->tally = RS_TALLY_READ_BY_LEASE;
    read->has_target = true;
    read->fallback_ns = context->now_ns + context->settings.lease_renew_ns;
    context->tallies[RS_TALLY_READ_WAITED] += !rs_group_has_applied(reads->group, read->target);
}

/* The entry that a leased read waits for may be dropped, and its index never be filled. */
static void update_target(struct rs_reads *reads, struct read *read)
{
    if (reads->group->context->now_ns >= read->fallback_ns) {
        read->fallback_ns = RS_NEVER;
        read->round = rs_read_index_want(reads->read_index);
    }
    if (read->round != 0 && read->round <= reads->read_index->answered) {
        memcpy(read->target, reads->read_index->indexes, sizeof read->target);
        read->round = 0;
        read->tally = RS_TALLY_READ_BY_INDEX;
        read->has_target = true;
    }
}

/* Returns whether the read has ended. */
static bool try_read(struct rs_reads *reads, struct read *read, const struct rs_read_pass *pass)
{
    struct rs_context *context = reads->group->context;
    const struct rs_host *host = &context->host;
    update_target(reads, read);
    if (pass->call != NULL && read->has_target &&
        rs_group_has_applied(reads->group, read->target)) {
        ringstar_call call = *pass->call;
        call.data = read + 1;
        call.size = read->size;
        context->tallies[read->tally]++;
        reads->count--;
        host->execute(host->arg, &call, true, &read->ticket);
        return true;
    }
    if (read->deadline_ns <= pass->expire_ns) {
        reads->count--;
        host->finish(host->arg, &read->ticket, pass->code, pass->cause(pass->cause_arg));
        return true;
    }
    reads->review_ns = rs_min(reads->review_ns, rs_min(read->deadline_ns, read->fallback_ns));
    return false;
}

/* Where a pass has to start: at the oldest read only if something has changed for it. */
static size_t first_to_review(struct rs_reads *reads, const struct rs_read_pass *pass)
{
    uint64_t progress = 1 + reads->read_index->answered;
    for (uint32_t i = 0; i < reads->group->count; i++) {
        progress += reads->group->lanes[i].applied.index;
    }
    progress = pass->call != NULL ? progress : 0;
    if (progress == reads->progress && pass->expire_ns < reads->review_ns) {
        return reads->planned;
    }
    reads->progress = progress;
    reads->review_ns = RS_NEVER;
    return 0;
}

void rs_reads_serve(struct rs_reads *reads, struct rs_read_pass *pass)
{
    struct rs_context *context = reads->group->context;
    size_t calls = 0;
    size_t from = first_to_review(reads, pass);
    size_t to = from;
    while (from < reads->timed) {
        struct read *read = (void *)(reads->records + from);
        size_t size = record_bytes(read->size);
        if (from >= reads->planned) {
            plan(reads, read);
        }
        if (!try_read(reads, read, pass)) {
            if (to != from) {
                memmove(reads->records + to, read, size);
            }
            to += size;
        } else if (pass->call != NULL && (rs_is_spent(context, ++calls, RS_STEP_CALLS) ||
                                          rs_machine_is_full(context, RS_FROM_READS))) {
            pass->call = NULL;
            reads->review_ns = 0;
        }
        from += size;
    }
    /* What the callbacks have added meanwhile waits for a fresh clock. */
    size_t added = reads->used - from;
    if (to != from) {
        memmove(reads->records + to, reads->records + from, added);
    }
    reads->planned = to;
    reads->timed = to;
    reads->used = to + added;
    if (to != 0) {
        rs_wake_at(context, rs_max(reads->review_ns, context->now_ns));
    }
}
