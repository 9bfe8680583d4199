/* The job thread, which runs `snapshot` and `restore`, one at a time, beside the polling thread. */
#ifndef RS_RUNTIME_JOB_H
#define RS_RUNTIME_JOB_H

#include "core/host.h"
#include "runtime/stream.h"
#include "runtime/watch.h"
#include "store/backup.h"

struct rs_job {
    struct rs_thread thread;
    struct rs_watch watch;
    struct rs_gate start;
    atomic_bool quit;

    /* Set by the polling thread to begin a job, and cleared by the job thread. */
    atomic_bool running;
    atomic_bool holds_machine;

    struct ringstar_stream stream;
    bool writes_file;    /* the job makes a snapshot for the data directory */
    bool keeps_position; /* ... in which a position stands for the state */
    uint64_t applied;    /* the position of the last command since the last restore, or 0 */
    uint64_t persisted;  /* what `persist` last said */
    struct rs_backup_file backup;
    bool pipe_in_use; /* the polling thread's: the replica has begun a stream and not ended it */
    _Atomic enum rs_stream_state sent;
    _Atomic enum rs_stream_state restored;
};

ringstar_code rs_job_start(ringstar_node *node);

/* False if the thread hangs on the disk. */
bool rs_job_stop(ringstar_node *node, uint64_t patience_ns);

/* Gives the host its snapshot and restore operations. */
void rs_job_serve(struct rs_host *host);

bool rs_job_is_idle(ringstar_node *node);
bool rs_job_is_checkpointing(ringstar_node *node);

/* Whether a job that is running keeps commands from being applied. */
bool rs_job_is_in_the_way(ringstar_node *node);

/* Starts to write the state as it is now to the disk. The job thread must be idle. */
void rs_job_begin_checkpoint(ringstar_node *node);

/* The same for the backup that was asked for. */
void rs_job_begin_backup(ringstar_node *node);

/* Settles what the next job, or a restore while opening, puts into the data directory. */
void rs_job_plan_file(ringstar_node *node, bool writes_file);

/* On the job thread, or while opening. Each stops the node if it fails for good. */
bool rs_job_persist(ringstar_node *node);
bool rs_job_end_restore(ringstar_node *node);

/* Makes the stream of the running job, if any, fail from now on. */
void rs_job_break(ringstar_node *node);

#endif
