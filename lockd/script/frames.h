/* What the server and a script worker say to each other over a socket. */
#ifndef LOCKD_SCRIPT_FRAMES_H
#define LOCKD_SCRIPT_FRAMES_H

#include <stdatomic.h>

#include "lockd/base/resp.h"
#include "ringstar.h"

#define LD_WORKER_COMMAND "script-worker"
#define LD_WORKER_FD 3
#define LD_PROGRESS_FD 4 /* memory that holds an ld_progress */
#define LD_SHA_SIZE 40

/* How many jobs a worker has begun. It sends results several at a time, so only this tells the
 * server which job is to blame if it hangs or dies. */
typedef atomic_uint_least64_t ld_progress;

typedef enum ld_message_type {
    /* To the worker. */
    LD_MESSAGE_JOB,
    LD_MESSAGE_ANSWER,

    /* From the worker. All but the first are about the oldest job without a result. */
    LD_MESSAGE_READY,
    /* An operation. The answer is a copy of its key, or for a PUBLISH a u64 count of subscribers.
     */
    LD_MESSAGE_QUESTION,
    LD_MESSAGE_RAN, /* this or the next follows each script */
    LD_MESSAGE_NOT_COMPILED,
    LD_MESSAGE_RESULT,
    LD_MESSAGE_STOPPED /* names the limit that was reached; the worker exits */
} ld_message_type;

typedef struct ld_message {
    ld_message_type type;
    ld_bytes body;
    size_t wire_size;
} ld_message;

enum ld_job_flag {
    LD_JOB_RESP3 = 1,
    LD_JOB_FULL = 2,       /* the state is over max-memory */
    LD_JOB_SUBSCRIBERS = 4 /* the replica has some */
};

typedef struct ld_job_order {
    uint8_t flags;
    uint64_t date_us;
    ld_bytes copies; /* operations, each with a copy of its key in `value` */
    ld_bytes program;
} ld_job_order;

typedef struct ld_job_result {
    bool read_date;
    ld_bytes guards;
    ld_bytes writes;
    ld_bytes reply;
} ld_job_result;

/* These add a whole message, and parse its body. */
void ld_job_order_add(ld_buf *buf, const ld_job_order *order);
bool ld_job_order_parse(ld_bytes body, ld_job_order *order);
void ld_job_result_add(ld_buf *buf, const ld_job_result *result);
bool ld_job_result_parse(ld_bytes body, ld_job_result *result);

void ld_message_add(ld_buf *buf, ld_message_type type, ld_bytes body);
ld_parsed ld_message_parse(ld_bytes input, ld_message *message);

/* The name of a script: its SHA-1 in lower-case hexadecimal. */
void ld_script_sha(ld_bytes source, char sha[LD_SHA_SIZE + 1]);

#endif
