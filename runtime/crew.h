/* The threads that run `apply` and `query` with apply_threads, each call as its keys allow. */
#ifndef RS_RUNTIME_CREW_H
#define RS_RUNTIME_CREW_H

#include "runtime/schedule.h"
#include "runtime/wake.h"

#define RS_MAX_APPLY_THREADS 64

/* A call. It is the crew's from rs_crew_give() until rs_crew_take_back(). */
struct rs_task {
    struct rs_task *next;
    ringstar_call call;

    bool ran; /* and the state machine had not failed by its end */
    const uint8_t *reply;
    size_t reply_size;
    struct rs_hand *lender; /* of the memory that holds a reply, unless that is empty */

    struct rs_turn turn;
};

struct rs_task_list {
    struct rs_task *first;
    struct rs_task *last;
};

static inline void rs_task_append(struct rs_task_list *list, struct rs_task *task)
{
    task->next = NULL;
    *(list->first == NULL ? &list->first : &list->last->next) = task;
    list->last = task;
}

/* One thread. Its replies lie end to end in its own memory until the polling thread has used them.
 */
struct rs_hand {
    _Alignas(RS_CACHE_LINE) struct rs_gate roused;
    struct rs_gate repaid;
    _Atomic uint32_t replies_lent;
    size_t reply_bytes;
    struct rs_buffer replies;
    struct rs_hand *next_idle;
    struct rs_crew *crew;
    struct rs_thread thread;
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): threads keep to their own lines */
struct rs_crew {
    ringstar_node *node;
    uint32_t count;
    atomic_bool dismissed;

    _Alignas(RS_CACHE_LINE) pthread_mutex_t lock; /* guards all up to `hands` */
    struct rs_schedule schedule;
    struct rs_task_list finished;
    struct rs_hand *idle;
    bool rousing; /* a thread has been woken, and has yet to look for a call */
    bool watched;
    bool told; /* the polling thread, of something in `finished` */
    atomic_bool has_finished;
    _Atomic uint64_t commands_run;
    struct rs_gate finishing;

    struct rs_hand hands[RS_MAX_APPLY_THREADS];
};

/* `crew` starts zeroed, and is closed even if this fails. */
ringstar_code rs_crew_open(struct rs_crew *crew, ringstar_node *node, uint32_t most_tasks);

/* Waits for the calls that are running. */
void rs_crew_close(struct rs_crew *crew);

/* Whether the caller is one of the node's apply threads. */
bool rs_on_crew(const ringstar_node *node);

/* ---- On the polling thread ---- */

/* Empties the list. The polling thread is woken when a local call has finished and, until this is
 * next called, when any has if `watched`. Returns whether some wait to be taken back. */
bool rs_crew_give(struct rs_crew *crew, struct rs_task_list *tasks, bool watched);

/* The calls that have finished, in that order. Each is passed to rs_crew_repay() after use. */
struct rs_task *rs_crew_take_back(struct rs_crew *crew);
void rs_crew_repay(const struct rs_task *task);

/* After a watched rs_crew_give() that returned false: sleeps until a call may have finished. */
void rs_crew_await(struct rs_crew *crew);

/* No call starts after this. */
void rs_crew_dismiss(struct rs_crew *crew);

#endif
