/* Scripts, as the server sees them. Lua runs in worker processes, where nothing that it does can
 * hold up the replica. It works on a draft of its keys, which commits as one guarded batch. */
#ifndef LOCKD_SERVER_SCRIPTS_H
#define LOCKD_SERVER_SCRIPTS_H

#include "lockd/script/frames.h"
#include "lockd/server/server.h"

#define LD_WORKERS 4
#define LD_JOBS_A_WORKER 64

typedef struct ld_job ld_job;

typedef struct ld_worker {
    ld_watch watch;
    ld_alarm alarm;
    ld_server *server;
    pid_t pid; /* 0 while the slot is free */
    bool ready;
    bool slow; /* a job has kept it for long, so it gets no more until it is idle */
    ld_buf in;
    ld_buf out;
    /* Sent and without a result, oldest first. One that was taken back leaves a NULL. */
    ld_job *jobs[LD_JOBS_A_WORKER];
    size_t job_count;
    uint64_t results;      /* that it has sent */
    ld_progress *progress; /* which it writes; NULL once it is killed */
} ld_worker;

TAILQ_HEAD(ld_jobs, ld_job);

typedef struct ld_scripts {
    ld_worker workers[LD_WORKERS];
    struct ld_jobs runnable;
    /* Jobs by the shard of their first key. Only the first of each runs, since the others would
     * most likely conflict with it. */
    struct ld_jobs gates[LD_SHARDS];
    ld_table cache;
    size_t cache_bytes;
    ld_buf copy; /* these two are scratch space */
    ld_buf copies;
} ld_scripts;

/* cache.c */

/* The source of a script. Its data is NULL if there is none. */
ld_bytes ld_cache_find(const ld_scripts *scripts, ld_bytes sha);
void ld_cache_add(ld_scripts *scripts, ld_bytes source);
void ld_cache_clear(ld_scripts *scripts);

/* jobs.c */
void ld_scripts_open(ld_server *server);
void ld_scripts_close(ld_server *server);
bool ld_has_script(ld_bytes ops);
void ld_job_start(ld_request *request);

/* Sends the jobs that may run to workers, in one write for each. */
void ld_jobs_assign(ld_server *server);

/* What the pool tells a job, which has left its worker in all but the first case. */
void ld_job_ran_script(ld_job *job, bool compiled);
void ld_job_take_result(ld_job *job, ld_bytes body);
void ld_job_abort(ld_job *job, ld_bytes why);
void ld_job_requeue(ld_job *job);

/* pool.c */

/* A worker with room. If there is none, it starts one if it can. */
ld_worker *ld_worker_find(ld_server *server);
void ld_worker_give(ld_worker *worker, ld_job *job, const ld_job_order *order);
void ld_worker_take_back(ld_worker *worker, const ld_job *job);
void ld_workers_flush(ld_server *server);
void ld_worker_close(ld_worker *worker);

#endif
