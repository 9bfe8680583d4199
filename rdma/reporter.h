/* Logging that a peer cannot turn into a flood. For one thread. */
#ifndef RS_RDMA_REPORTER_H
#define RS_RDMA_REPORTER_H

#include "ringstar.h"

enum { RS_RECENT_LINES = 64 };

struct rs_reporter {
    void (*log)(void *arg, ringstar_log_level level, const char *message);
    void *log_arg;
    /* By level, so that chatter cannot crowd out an error. */
    struct rs_recent_line {
        uint64_t hash;
        uint64_t until_ns;
    } recent[RINGSTAR_LOG_INFO + 1][RS_RECENT_LINES];
};

/* Logs a line and mutes it until `until_ns`. While RS_RECENT_LINES lines of a level are muted, so
 * are all others of that level. */
__attribute__((format(printf, 5, 6))) void rs_report(struct rs_reporter *reporter,
                                                     ringstar_log_level level, uint64_t now_ns,
                                                     uint64_t until_ns, const char *format, ...);

#endif
