/* The plain ordering: one lane, which runs in order of index. */
#include "core/ordering.h"

const struct rs_ordering rs_ordering_one_log = {.has_owners = false, .reorders = false};
