/* The board on which the polling thread posts the status for other threads. */
#ifndef RS_RUNTIME_STATUS_BOARD_H
#define RS_RUNTIME_STATUS_BOARD_H

#include "runtime/wake.h"

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): threads keep to their own lines */
struct rs_board {
    uint64_t stale_ns; /* the polling thread's: when it posts again unasked */

    _Alignas(RS_CACHE_LINE) pthread_mutex_t asking; /* lets one reader at a time wait at the gate */
    struct rs_gate answered;
    atomic_bool wanted; /* changed under `lock` */

    pthread_mutex_t lock; /* held only to copy */
    ringstar_status status;
    ringstar_member members[RINGSTAR_MAX_MEMBERS];
    uint32_t member_count;
};

void rs_board_init(struct rs_board *board);
void rs_board_free(struct rs_board *board);

/* Posts the status, and wakes a reader that waits for it. */
void rs_status_publish(ringstar_node *node);

/* The same, if a reader waits or the board is stale. */
void rs_status_refresh(ringstar_node *node);

#endif
