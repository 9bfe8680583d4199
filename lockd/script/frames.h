/* What the server and a script worker say to each other over a socket. */
#ifndef LOCKD_SCRIPT_FRAMES_H
#define LOCKD_SCRIPT_FRAMES_H

#include "lockd/base/resp.h"
#include "ringstar.h"

#define LD_WORKER_COMMAND "script-worker"
#define LD_WORKER_FD 3
#define LD_SHA_SIZE 40

typedef enum ld_message_type {
    /* To the worker. */
    LD_MESSAGE_RUN,    /* u8 whether the client speaks RESP3, then an LD_OP_SCRIPT */
    LD_MESSAGE_ANSWER, /* the reply to a call, in RESP2 */

    /* From the worker. RETURNED, RAISED and NOT_COMPILED hold the client's reply. */
    LD_MESSAGE_READY,
    LD_MESSAGE_CALL, /* a command, as a client would send it */
    LD_MESSAGE_RETURNED,
    LD_MESSAGE_RAISED,
    LD_MESSAGE_NOT_COMPILED,
    LD_MESSAGE_STOPPED /* names the limit that was reached; the worker exits */
} ld_message_type;

typedef struct ld_message {
    ld_message_type type;
    ld_bytes body;
    size_t wire_size;
} ld_message;

void ld_message_add(ld_buf *buf, ld_message_type type, ld_bytes body);
ld_parsed ld_message_parse(ld_bytes input, ld_message *message);

/* The name of a script: its SHA-1 in lower-case hexadecimal. */
void ld_script_sha(ld_bytes source, char sha[LD_SHA_SIZE + 1]);

#endif
