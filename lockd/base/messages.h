/* Messages on standard error: the server's log and the command's complaints. */
#ifndef LOCKD_BASE_MESSAGES_H
#define LOCKD_BASE_MESSAGES_H

#include "lockd/base/bytes.h"
#include "ringstar.h"

/* Names the replica in every later line. Call it before there are threads. */
void ld_log_as(uint32_t id);

/* Writes one line with the time and level. Control characters cannot break it into two. */
void ld_log(ringstar_log_level level, const char *format, ...) LD_PRINTF(2, 3);

_Noreturn void ld_fatal(const char *format, ...) LD_PRINTF(1, 2);

/* Tells the user of a command what went wrong. Returns false, for the caller to pass on. */
bool ld_complain(const char *format, ...) LD_PRINTF(1, 2);

#endif
