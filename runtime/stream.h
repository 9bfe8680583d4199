/* A snapshot's way between the embedder's callback and a disk, or a pipe to the polling thread. */
#ifndef RS_RUNTIME_STREAM_H
#define RS_RUNTIME_STREAM_H

#include "runtime/spool.h"
#include "runtime/wake.h"

#define RS_PIPE_BYTES (1U << 20)

enum rs_stream_route {
    RS_TO_PEER,
    RS_TO_DISK,
    RS_TO_BACKUP,
    RS_FROM_PEER,
    RS_FROM_DISK,
    RS_FROM_BACKUP
};

struct ringstar_stream {
    ringstar_node *node;
    enum rs_stream_route route;
    bool keeps_copy; /* from a peer or a backup: the bytes go to the disk as well */

    /* The callback's side. */
    ringstar_code error; /* the first failure, which no later success undoes */
    size_t unannounced;  /* bytes moved since the polling thread was last told */

    struct rs_spool spool; /* to a peer: what follows the bytes in the pipe */

    /* The pipe. Each count is stored by one side, releasing the bytes or the room to the other. */
    struct rs_buffer pipe;
    _Atomic uint64_t written;
    _Atomic uint64_t consumed;

    /* From the polling thread. */
    atomic_bool complete;
    atomic_bool broken;
    struct rs_gate moved;
};

/* While no callback has the stream. */
void rs_stream_reset(ringstar_stream *stream, ringstar_node *node, enum rs_stream_route route);

/* From the polling thread: no more bytes will be put, or the stream is given up. */
void rs_stream_complete(ringstar_stream *stream);
void rs_stream_break(ringstar_stream *stream);

/* Ends a wait that the job's watch has timed. If the store has failed, so do the stream and the
 * node. */
ringstar_code rs_stream_check_disk(ringstar_stream *stream, ringstar_code code);

/* After `snapshot` has returned: waits until the pipe has taken all that it wrote. */
bool rs_stream_flush(ringstar_stream *stream);

/* Takes what `restore` left unread. Returns whether the whole stream arrived. */
bool rs_stream_skip_rest(ringstar_stream *stream);

/* The pipe's two ends, neither of which blocks. A peek gives the bytes that lie in one piece. */
size_t rs_pipe_room(ringstar_stream *stream);
void rs_pipe_put(ringstar_stream *stream, const void *data, size_t size);
size_t rs_pipe_peek(ringstar_stream *stream, const void **data);
void rs_pipe_consume(ringstar_stream *stream, size_t size);

#endif
