/* Scripts. Lua runs in worker processes, where nothing that it does can hold up the replica. Its
 * commands run on a draft of the keys that it touches, and commit as one guarded batch. */
#ifndef LOCKD_SERVER_SCRIPTS_H
#define LOCKD_SERVER_SCRIPTS_H

#include "lockd/script/frames.h"
#include "lockd/server/commands.h"

#define LD_WORKERS 4

/* A private copy of some strings, with what was read to make it and what was written to it. */
typedef struct ld_draft {
    ld_store *store;
    ld_table touched;
    ld_buf guards;
    ld_buf writes;
} ld_draft;

typedef struct ld_worker {
    ld_watch watch;
    ld_alarm alarm;
    ld_server *server;
    pid_t pid; /* 0 while the slot is free */
    bool ready;
    ld_buf in;
    ld_buf out;
    struct ld_job *job;
    ld_draft draft;
} ld_worker;

TAILQ_HEAD(ld_jobs, ld_job);

typedef struct ld_scripts {
    ld_worker workers[LD_WORKERS];
    struct ld_jobs runnable;
    /* Jobs by the shard of their first key. Only the first of each runs, since the others would
     * most likely conflict with it. */
    struct ld_jobs gates[LD_SHARDS];
    bool assigning;
    ld_table cache;
    size_t cache_bytes;
} ld_scripts;

/* cache.c */
void ld_eval(ld_call *call);
void ld_evalsha(ld_call *call);
void ld_script(ld_call *call);
void ld_cache_add(ld_scripts *scripts, ld_bytes source);
void ld_cache_clear(ld_scripts *scripts);

/* draft.c */

/* Runs operations on the draft. Returns NULL, or the limit that they went over. */
const char *ld_draft_run(ld_draft *draft, ld_server *server, ld_bytes ops, ld_out out);
/* Names, as far as there is room, the keys of an earlier attempt that this one has not touched, so
 * that its commit gives back the claims on them. */
void ld_draft_mention(ld_draft *draft, ld_bytes earlier_ops);
void ld_draft_clear(ld_draft *draft);
void ld_draft_free(ld_draft *draft);

/* jobs.c */
void ld_scripts_open(ld_server *server);
void ld_scripts_close(ld_server *server);
bool ld_has_script(ld_bytes ops);
void ld_job_start(ld_request *request);

/* What the pool tells the jobs. */
void ld_jobs_assign(ld_server *server);
void ld_job_hear(ld_worker *worker, const ld_message *message);
void ld_job_abort(ld_worker *worker, const char *why);
void ld_job_time_out(ld_worker *worker);

/* pool.c */

/* An idle worker. If there is none, it starts one if it can, which calls ld_jobs_assign(). */
ld_worker *ld_worker_find(ld_server *server);
void ld_worker_send(ld_worker *worker, ld_message_type type, ld_bytes body);

/* Ends the worker's job after the script timeout or `left_ms`, unless it ends or starts another
 * script first. */
void ld_worker_start_clock(ld_worker *worker, uint64_t left_ms);
void ld_worker_kill(ld_worker *worker);
void ld_worker_close(ld_worker *worker);

#endif
