/* Closes rings under a stream of writes, as a follower does before it votes: the queue pair goes to
 * its error state, the ring is deregistered, and then it is read. The barrier holds if that reading
 * shows every write that ever completes without error. No manual promises it.
 *
 * Several rigs run at once, each with a reader and a writer, and are each other's load. */
#include "lockd/doctor/barrier.h"

#include "lockd/base/timers.h"
#include "lockd/doctor/loopback.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    RIGS = 4,
    SLOTS = RS_LOOPBACK_DEPTH,
    SLOT_WORDS = 1024, /* two packets of the largest size */
    ENOUGH_TRIALS = 1000,
    MOST_DELAY_US = 300, /* from the first completion to the close */
    LINGER_MS = 3,       /* for completions after the reading; a closed ring sends no refusal */
    STALL_MS = 20000
};

/* Writes count from 1. Each fills its part of a slot with its number, so words only ever rise. */
typedef uint64_t slots[SLOTS][SLOT_WORDS];

struct tally {
    const struct rs_host *host;
    uint64_t deadline_ms;
    atomic_long unclaimed;
    atomic_uint made;
    atomic_uint missed;
};

struct rig {
    slots ring;
    slots source;
    struct tally *tally;
    pthread_t thread;
    struct rs_loopback loopback;
    struct ibv_mr *source_region;

    /* Of one trial. */
    uint32_t ring_key;
    sem_t flowing; /* a write has completed, or none will */
    atomic_bool closing;
    atomic_bool was_read;
    uint64_t completed;      /* these two are the writer's until it is joined */
    const char *early_fault; /* what stopped it before the close */
};

/* From 64 bytes to a whole slot. */
static size_t words_in(size_t slot)
{
    return SLOT_WORDS >> slot;
}

/* ---- The writer ---- */

static const char *post(struct rig *rig, uint64_t number)
{
    size_t slot = number % SLOTS;
    for (size_t i = 0; i < words_in(slot); i++) {
        rig->source[slot][i] = number;
    }
    struct ibv_sge source = {(uintptr_t)rig->source[slot],
                             (uint32_t)(words_in(slot) * sizeof number), rig->source_region->lkey};
    struct ibv_send_wr request = {.sg_list = &source,
                                  .num_sge = 1,
                                  .opcode = IBV_WR_RDMA_WRITE,
                                  .wr.rdma = {(uintptr_t)rig->ring[slot], rig->ring_key}};
    struct ibv_send_wr *bad;
    return ibv_post_send(rig->loopback.writer->qp, &request, &bad) ? "it was refused" : NULL;
}

/* Goes on a little past the reading, since a write that completes then is what it looks for. */
static void *write_until_closed(void *arg)
{
    struct rig *rig = arg;
    const char *fault = NULL;
    uint64_t posted = 0;
    uint64_t until_ms = ld_now_ms() + STALL_MS;
    for (bool lingering = false, over = false; !fault && !over;) {
        if (!lingering && atomic_load(&rig->was_read)) {
            lingering = true;
            until_ms = ld_now_ms() + LINGER_MS;
        }
        over = ld_now_ms() >= until_ms;
        if (posted - rig->completed < SLOTS) {
            fault = post(rig, ++posted);
        }
        struct ibv_wc completion;
        if (ibv_poll_cq(rig->loopback.queue, 1, &completion) != 1) {
            sched_yield();
        } else if (completion.status != IBV_WC_SUCCESS) {
            fault = ibv_wc_status_str(completion.status);
        } else if (rig->completed++ == 0) {
            sem_post(&rig->flowing);
        }
    }
    if (!atomic_load(&rig->closing)) {
        rig->early_fault = fault ? fault : "it stalled";
    }
    sem_post(&rig->flowing);
    return NULL;
}

/* ---- The reader ---- */

/* The first write that is not in the ring in full. Small slots first, to read most of them soon. */
static uint64_t first_missing(const struct rig *rig)
{
    uint64_t first = UINT64_MAX;
    for (size_t slot = SLOTS; slot-- > 0;) {
        uint64_t least = UINT64_MAX;
        for (size_t i = words_in(slot); i-- > 0;) {
            uint64_t word = __atomic_load_n(&rig->ring[slot][i], __ATOMIC_ACQUIRE);
            least = word < least ? word : least;
        }
        uint64_t next = least == 0 && slot != 0 ? slot : least + SLOTS;
        first = next < first ? next : first;
    }
    return first;
}

/* Returns 0 or an errno. */
static int close_ring(struct rig *rig, struct ibv_mr *ring)
{
    struct ibv_qp_attr attributes = {.qp_state = IBV_QPS_ERR};
    atomic_store(&rig->closing, true);
    int stopping = ibv_modify_qp(rig->loopback.reader->qp, &attributes, IBV_QP_STATE);
    int deregistering = ibv_dereg_mr(ring);
    return stopping ? stopping : deregistering;
}

static bool close_under_writes(struct rig *rig, struct ibv_mr *ring)
{
    pthread_t writer;
    int error = pthread_create(&writer, NULL, write_until_closed, rig);
    if (error) {
        ibv_dereg_mr(ring);
        return rs_loopback_fail(&rig->loopback, "start a thread", strerror(error));
    }
    sem_wait(&rig->flowing);
    usleep((useconds_t)(random() % MOST_DELAY_US));
    error = close_ring(rig, ring);
    uint64_t missing = first_missing(rig);
    atomic_store(&rig->was_read, true);
    pthread_join(writer, NULL);
    if (error) {
        return rs_loopback_fail(&rig->loopback, "close a ring", strerror(error));
    }
    if (rig->early_fault) {
        return rs_loopback_fail(&rig->loopback, "write", rig->early_fault);
    }
    atomic_fetch_add(&rig->tally->made, 1);
    atomic_fetch_add(&rig->tally->missed, rig->completed >= missing);
    return true;
}

static struct ibv_mr *register_slots(struct rig *rig, slots memory, unsigned access)
{
    struct ibv_mr *region = ibv_reg_mr(rig->loopback.domain, memory, sizeof(slots), access);
    if (!region) {
        rs_loopback_fail(&rig->loopback, "register memory", strerror(errno));
    }
    return region;
}

static bool try_once(struct rig *rig)
{
    memset(rig->ring, 0, sizeof rig->ring);
    rig->completed = 0;
    atomic_store(&rig->closing, false);
    atomic_store(&rig->was_read, false);
    struct ibv_mr *ring =
        register_slots(rig, rig->ring, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE);
    if (!ring) {
        return false;
    }
    rig->ring_key = ring->rkey;
    sem_init(&rig->flowing, 0, 0);
    bool made = close_under_writes(rig, ring);
    sem_destroy(&rig->flowing);
    return made;
}

static void *run_rig(void *arg)
{
    struct rig *rig = arg;
    struct tally *tally = rig->tally;
    if (rs_loopback_open(&rig->loopback, tally->host)) {
        rig->source_region = register_slots(rig, rig->source, IBV_ACCESS_LOCAL_WRITE);
    }
    bool going = rig->source_region != NULL;
    while (going && ld_now_ms() < tally->deadline_ms &&
           atomic_fetch_sub(&tally->unclaimed, 1) > 0) {
        going = rs_loopback_connect(&rig->loopback) && try_once(rig);
        rs_loopback_disconnect(&rig->loopback);
    }
    if (rig->source_region) {
        ibv_dereg_mr(rig->source_region);
    }
    rs_loopback_close(&rig->loopback);
    return NULL;
}

/* ---- The verdict ---- */

static const char TOPIC[] = "delivery";

static void report_untried(struct rs_report *report, const char *where, const char *cause)
{
    rs_report_finding(report, RS_VERDICT_WARNING, TOPIC, "the barrier could not be tried on %s: %s",
                      where, cause);
    rs_report_remedy("do not set `commit = delivery`");
}

static void judge(struct rs_report *report, const char *device, const struct tally *tally,
                  const char *cause)
{
    unsigned made = atomic_load(&tally->made);
    unsigned missed = atomic_load(&tally->missed);
    if (missed > 0) {
        rs_report_finding(report, RS_VERDICT_WARNING, TOPIC,
                          "a ring on %s lacked a completed write after %u of %u closes", device,
                          missed, made);
        rs_report_remedy("do not set `commit = delivery`: it would lose commits");
    } else if (cause) {
        report_untried(report, device, cause);
    } else {
        rs_report_finding(report, RS_VERDICT_OK, TOPIC,
                          "a ring on %s had every completed write after each of %u closes", device,
                          made);
        if (made >= ENOUGH_TRIALS) {
            rs_report_remedy("`commit = delivery` may be set, if every replica's host says so");
        } else {
            rs_report_remedy("too few to allow `commit = delivery`, which takes %d: raise %s",
                             ENOUGH_TRIALS,
                             atomic_load(&tally->unclaimed) > 0 ? "--timeout" : "--barrier-trials");
        }
    }
}

static void try_device(struct rs_report *report, const char *device, struct tally *tally)
{
    struct rig *rigs = calloc(RIGS, sizeof *rigs);
    if (!rigs) {
        report_untried(report, device, strerror(errno));
        return;
    }
    const char *cause = NULL;
    size_t started = 0;
    for (int error = 0; !error && started < RIGS;) {
        rigs[started].tally = tally;
        error = pthread_create(&rigs[started].thread, NULL, run_rig, &rigs[started]);
        cause = error ? strerror(error) : NULL;
        started += !error;
    }
    for (size_t i = 0; i < started; i++) {
        pthread_join(rigs[i].thread, NULL);
        cause = rigs[i].loopback.cause[0] ? rigs[i].loopback.cause : cause;
    }
    judge(report, device, tally, cause);
    free(rigs);
}

void rs_doctor_check_barrier(struct rs_report *report, const struct rs_hosts *hosts,
                             unsigned trials, uint64_t timeout_ms)
{
    char tried[IBV_SYSFS_NAME_MAX] = ""; /* a device's addresses stand together */
    for (const struct rs_host *host = hosts->at; host < hosts->at + hosts->count; host++) {
        struct rs_loopback loopback;
        if (!rs_loopback_open(&loopback, host)) {
            report_untried(report, host->text, loopback.cause);
        } else if (strcmp(tried, loopback.listener->verbs->device->name) != 0) {
            const struct ibv_device *device = loopback.listener->verbs->device;
            memcpy(tried, device->name, sizeof tried);
            if (device->transport_type == IBV_TRANSPORT_IWARP) {
                rs_report_finding(report, RS_VERDICT_OK, TOPIC,
                                  "not on %s: on iWARP a write completes before it has arrived",
                                  tried);
                rs_report_remedy("do not set `commit = delivery`");
            } else {
                try_device(report, tried,
                           &(struct tally){host, ld_now_ms() + timeout_ms, .unclaimed = trials});
            }
        }
        rs_loopback_close(&loopback);
    }
}
