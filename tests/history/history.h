/* Client histories over keyed registers, and the check that one is linearizable.
 *
 * Every register starts at 0. No value is written twice to one key, and 0 is never written, so each
 * observation names the one operation that it saw. That makes the check O(n log n). */
#ifndef RS_HISTORY_H
#define RS_HISTORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

typedef enum rs_op_kind {
    RS_OP_READ,  /* observes the value */
    RS_OP_WRITE, /* writes a value */
    RS_OP_SWAP   /* writes a value and observes the one before, in one step */
} rs_op_kind;

typedef enum rs_op_outcome {
    RS_OP_UNKNOWN, /* may take effect once, at any time after its invocation, or never */
    RS_OP_OK,      /* took effect between its invocation and its return */
    RS_OP_REFUSED  /* never takes effect */
} rs_op_outcome;

/* One operation precedes another if it returned strictly before the other was invoked. Equal times
 * count as concurrent, so a coarse clock hides faults and never invents one. */
typedef struct rs_op {
    rs_op_kind kind;
    rs_op_outcome outcome;
    uint64_t client; /* only for people and outside checkers */
    uint64_t key;
    uint64_t written;  /* writes and swaps */
    uint64_t observed; /* reads and swaps that ended as RS_OP_OK */
    uint64_t invoked;
    uint64_t returned; /* ignored unless the outcome is RS_OP_OK */
} rs_op;

typedef enum rs_verdict {
    RS_HISTORY_LINEARIZABLE,
    RS_HISTORY_VIOLATION,
    RS_HISTORY_UNCHECKED /* it breaks the rules above, or memory ran out */
} rs_verdict;

/* Why a history failed: a sentence, then the operations that prove it, one a line. */
typedef struct rs_explanation {
    char text[2048];
} rs_explanation;

/* Checks `count` operations, given in any order. */
rs_verdict rs_history_check(const rs_op *ops, size_t count, rs_explanation *why);

/* Room for one operation as JSON, with the closing NUL. */
#define RS_OP_JSON_BYTES 256

/* Formats an operation as one JSON object. Fields that mean nothing for it are left out:
 * {"client":1,"op":"swap","key":3,"written":7,"observed":5,"outcome":"ok","invoke":10,"return":20}
 * "op" is read, write or swap; "outcome" is ok, refused or unknown. */
void rs_op_format(const rs_op *op, char json[RS_OP_JSON_BYTES]);

/* Parses such an object, with its fields in any order. Returns NULL, or what is wrong with it. */
const char *rs_op_parse(const char *json, rs_op *op);

/* Writes a history as JSON Lines, and returns whether it could. */
bool rs_history_write(const rs_op *ops, size_t count, FILE *out);

#endif
