/* The patterns of KEYS, SCAN and PSUBSCRIBE: * ? [a-z] [^a] and \ to quote. */
#ifndef LOCKD_BASE_GLOB_H
#define LOCKD_BASE_GLOB_H

#include "lockd/base/bytes.h"

#define LD_MAX_PATTERN 256

/* Takes at most the product of the two sizes in steps. */
bool ld_glob_matches(ld_bytes pattern, ld_bytes text);

#endif
