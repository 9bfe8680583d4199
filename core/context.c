/* What all parts of one replica share: randomness from its seed, and the way to the host's log. */
#include "core/context.h"

#include <stdarg.h>
#include <stdio.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

uint64_t rs_random(struct rs_context *context)
{
    context->random++;
    return XXH3_64bits(&context->random, sizeof context->random);
}

void rs_say(struct rs_context *context, ringstar_log_level level, const char *format, ...)
{
    char line[512];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    context->host.log(context->host.arg, level, line);
}
