/* The reads that wait at one replica, and the choice of what each has to wait for. */
#ifndef RS_LEASE_READS_H
#define RS_LEASE_READS_H

#include "lease/policy.h"
#include "lease/read_index.h"

struct rs_reads {
    struct rs_group *group;
    const struct rs_ordering *ordering;
    const struct rs_policy *policy;
    struct rs_read_index *read_index;

    /* Records end to end, oldest first. They finish in any order, and the rest then close up. */
    uint8_t *records;
    size_t capacity;
    size_t used;
    size_t count;
    size_t planned; /* the records before this offset know what they wait for */
    size_t timed;   /* those before this one arrived before the clock was read */

    uint64_t review_ns; /* no deadline or fallback is earlier */
    uint64_t progress;  /* changes whenever a waiting read may have become ready */
};

/* How a pass over the reads may end them. */
struct rs_read_pass {
    const ringstar_call *call; /* to copy for each query; NULL while the state may not be read */
    uint64_t expire_ns;        /* reads with a deadline up to this end with `code` */
    ringstar_code code;
    const char *(*cause)(void *arg);
    void *cause_arg;
};

bool rs_reads_init(struct rs_reads *reads);
void rs_reads_free(struct rs_reads *reads);

/* False if the queue is full. */
bool rs_reads_add(struct rs_reads *reads, const void *data, size_t size, uint64_t timeout_ns,
                  const struct rs_ticket *ticket);

/* The same for a read that needs no more than the first lane applied through `index`. */
bool rs_reads_add_after(struct rs_reads *reads, uint64_t index, const void *data, size_t size,
                        uint64_t timeout_ns, const struct rs_ticket *ticket);

/* Before any callback of a step: the reads so far are the ones that its time is good for. */
static inline void rs_reads_begin_step(struct rs_reads *reads)
{
    reads->timed = reads->used;
}

void rs_reads_serve(struct rs_reads *reads, struct rs_read_pass *pass);

/* Whether this query can only be linearizable by going through the log. */
bool rs_reads_need_log(const struct rs_reads *reads, const void *data, size_t size);

/* Whether a lease allows the query on the state as it is. */
bool rs_reads_may_run_now(struct rs_reads *reads, const void *data, size_t size, uint64_t now_ns);

#endif
