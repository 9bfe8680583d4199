/* Drops log lines that were logged a moment ago. */
#include "rdma/reporter.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

void rs_report(struct rs_reporter *reporter, ringstar_log_level level, uint64_t now_ns,
               uint64_t until_ns, const char *format, ...)
{
    char line[768];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);

    uint64_t hash = XXH64(line, strlen(line), 0);
    struct rs_recent_line *vacant = NULL;
    for (size_t i = 0; i < RS_RECENT_LINES; i++) {
        struct rs_recent_line *recent = &reporter->recent[level][i];
        if (recent->until_ns <= now_ns) {
            vacant = recent;
        } else if (recent->hash == hash) {
            return;
        }
    }
    if (!vacant || !reporter->log) {
        return;
    }
    *vacant = (struct rs_recent_line){hash, until_ns};
    reporter->log(reporter->log_arg, level, line);
}
