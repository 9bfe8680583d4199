/* The scrub thread, which reads the data directory back now and then. */
#ifndef RS_RUNTIME_SCRUB_H
#define RS_RUNTIME_SCRUB_H

#include "runtime/wake.h"
#include "runtime/watch.h"

struct rs_scrub {
    struct rs_thread thread;
    struct rs_watch watch;
    struct rs_gate quit;
    struct rs_buffer scratch;
};

ringstar_code rs_scrub_start(ringstar_node *node);

/* False if the thread hangs on the disk. */
bool rs_scrub_stop(ringstar_node *node, uint64_t patience_ns);

#endif
