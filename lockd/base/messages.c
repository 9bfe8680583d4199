/* Messages on standard error: the server's log and the command's complaints. */
#include "lockd/base/messages.h"

#include <stdio.h>
#include <time.h>
#include <unistd.h>

static uint32_t replica;

void ld_log_as(uint32_t id)
{
    replica = id;
}

LD_PRINTF(2, 0) static void write_line(const char *lead, const char *format, va_list arguments)
{
    char text[1024];
    (void)vsnprintf(text, sizeof text, format, arguments);
    for (char *at = text; *at; at++) {
        if ((unsigned char)*at < ' ' || *at == 0x7f) {
            *at = '?';
        }
    }
    (void)fprintf(stderr, "%s%s\n", lead, text);
}

LD_PRINTF(2, 0)
static void log_line(ringstar_log_level level, const char *format, va_list arguments)
{
    static const char *const levels[] = {"error", "warning", "info"};
    struct timespec now;
    struct tm utc;
    char date[32];
    char lead[96];
    clock_gettime(CLOCK_REALTIME, &now);
    (void)strftime(date, sizeof date, "%FT%T", gmtime_r(&now.tv_sec, &utc));
    (void)snprintf(lead, sizeof lead, "%s.%03ldZ replica %u %s: ", date, now.tv_nsec / 1000000,
                   replica, level < LD_COUNT(levels) ? levels[level] : "debug");
    write_line(lead, format, arguments);
}

void ld_log(ringstar_log_level level, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_line(level, format, arguments);
    va_end(arguments);
}

void ld_fatal(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_line(RINGSTAR_LOG_ERROR, format, arguments);
    va_end(arguments);
    _exit(1);
}

bool ld_complain(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    write_line("ringstar: ", format, arguments);
    va_end(arguments);
    return false;
}
