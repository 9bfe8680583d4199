/* Keeps each thread's last error message. */
#include "os/error.h"

#include <stdarg.h>
#include <stdio.h>

static _Thread_local char last_error[RS_ERROR_SIZE];

void rs_set_error(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(last_error, sizeof last_error, format, arguments);
    va_end(arguments);
}

const char *ringstar_error(void)
{
    return last_error;
}
