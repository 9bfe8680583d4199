/* The one error convention: a code, and this thread's message that names the cause. */
#ifndef RS_OS_ERROR_H
#define RS_OS_ERROR_H

#include "ringstar.h"

#define RS_ERROR_SIZE 768

/* Sets what ringstar_error() returns. The format may use %m, but not the former message. */
__attribute__((format(printf, 1, 2), cold)) void rs_set_error(const char *format, ...);

#define RS_FAIL(code, ...) (rs_set_error(__VA_ARGS__), (ringstar_code)(code))

/* Returns from the calling function unless `call` gives RINGSTAR_OK. */
#define RS_TRY(call)                                                                               \
    do {                                                                                           \
        ringstar_code tried = (call);                                                              \
        if (tried != RINGSTAR_OK)                                                                  \
            return tried;                                                                          \
    } while (0)

#endif
