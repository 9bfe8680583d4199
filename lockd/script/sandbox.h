/* The Lua interpreter of a worker process, which can reach nothing but the draft. */
#ifndef LOCKD_SCRIPT_SANDBOX_H
#define LOCKD_SCRIPT_SANDBOX_H

#include "lockd/base/resp.h"
#include "lockd/state/batch.h"

typedef enum ld_ending { LD_RETURNED, LD_RAISED, LD_NOT_COMPILED } ld_ending;

/* A command that a script sends. */
typedef struct ld_script_call {
    const ld_bytes *argv;
    size_t argc;
    ld_out out;
    uint8_t *db;    /* which SELECT changes */
    bool read_only; /* these two by the flags of the #!lua line */
    bool allows_oom;
} ld_script_call;

typedef struct ld_sandbox_host {
    void (*call)(const ld_script_call *call);
    /* Ends the process, so that no pcall can catch a limit and go on. */
    void (*stop)(const char *why);
} ld_sandbox_host;

/* Runs an LD_OP_SCRIPT, and writes its client's reply. */
ld_ending ld_sandbox_run(const ld_sandbox_host *host, const ld_op *script, ld_out out);

#endif
