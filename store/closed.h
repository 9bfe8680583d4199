/* The file that says where the log ended at the last clean close.
 *
 * It lies outside the log, so it shows a log that has lost its end. Nothing before that point can
 * be torn either. */
#ifndef RS_STORE_CLOSED_H
#define RS_STORE_CLOSED_H

#include "store/segment.h"

#define RS_CLOSED_NAME "closed"
#define RS_CLOSED_TEMP "closed.tmp"

ringstar_code rs_closed_write(const struct rs_segment *last);

/* Refuses a log whose last whole record ends before that point, if there is such a file. */
ringstar_code rs_closed_check(const struct rs_segment *last);

#endif
