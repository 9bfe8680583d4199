/* The worker process: it runs the jobs that the server sends, one after another. */
#ifndef LOCKD_SCRIPT_RUNNER_H
#define LOCKD_SCRIPT_RUNNER_H

#include "lockd/script/sandbox.h"

/* Words a script's command as operations, or replies to it. `full` is about max-memory. */
typedef void ld_word_fn(const ld_script_call *call, bool full, ld_buf *ops);

/* Returns only if this process is no worker. */
int ld_run_jobs(int argc, ld_word_fn *word);

#endif
