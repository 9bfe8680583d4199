/* A client's history in a mapped file, which is right at whatever moment the process is killed. */
#ifndef RS_TESTS_CLUSTER_RECORD_H
#define RS_TESTS_CLUSTER_RECORD_H

#include "ringstar.h"
#include "tests/history/history.h"

/* Makes the file that this process records into, or returns false with errno set. */
bool record_create(const char *path);

/* Notes an operation as invoked now, with an unknown outcome. */
rs_op *record_begin(rs_op op);
void record_end(rs_op *op, ringstar_code code, uint64_t observed);

/* Prints a file as JSON Lines, or returns false with errno set. */
bool record_print(const char *path);

#endif
