/* The checkpoint or backup that the embedder has asked for. */
#ifndef RS_RUNTIME_SAVE_H
#define RS_RUNTIME_SAVE_H

#include "core/host.h"
#include "os/error.h"

#include <stdatomic.h>

enum rs_save_kind { RS_SAVE_NONE, RS_SAVE_CHECKPOINT, RS_SAVE_BACKUP };

struct rs_save {
    enum rs_save_kind kind;
    bool current; /* the state holds all that it has to */
    uint64_t deadline_ns;
    struct rs_ticket ticket;

    /* The job thread's from when `running` is set until it clears that. */
    bool begun;
    atomic_bool running;
    int fd; /* the node's own, or -1 */
    ringstar_code code;
    char message[RS_ERROR_SIZE];
};

/* On the polling thread, like the next four. */
ringstar_code rs_save_request(ringstar_node *node, enum rs_save_kind kind, int fd,
                              uint64_t timeout_ns, const struct rs_ticket *ticket);

/* After a step of the replica, if `kind` is set. */
void rs_save_step(ringstar_node *node);

bool rs_save_wants_checkpoint(const ringstar_node *node);
/* Before a checkpoint begins, whoever wanted it. */
void rs_save_note_checkpoint(ringstar_node *node);

void rs_save_stop(ringstar_node *node);

/* On the job thread: ends a wait that its watch has timed. A backup that fails harms nothing else.
 */
ringstar_code rs_save_check_backup(ringstar_node *node, ringstar_code code);

/* On the job thread, after any checkpoint or backup. */
void rs_save_end(ringstar_node *node, bool written);

#endif
