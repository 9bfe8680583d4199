/* The protocols and read modes that a replica can run, and the settings that follow from them. */
#ifndef RS_REPLICA_TABLES_H
#define RS_REPLICA_TABLES_H

#include "core/settings.h"

struct rs_protocol_row {
    const char *name;
    const struct rs_election_rule *rule;
    const struct rs_ordering *ordering;
};

struct rs_reads_row {
    const char *name;
    const struct rs_read_policy *policy;
};

/* By ringstar_protocol and by ringstar_reads. Each returns NULL past the last. */
const struct rs_protocol_row *rs_protocol_row(unsigned protocol);
const struct rs_reads_row *rs_reads_row(unsigned reads);
const char *rs_protocol_name(unsigned protocol);
const char *rs_reads_name(unsigned reads);

/* Returns NULL, or which setting is wrong and what would do. */
const char *rs_tables_check(const struct rs_settings *settings);

/* For settings that pass that: NULL, or why they allow no commit on delivery. */
const char *rs_tables_check_delivery(const struct rs_settings *settings);

/* Whether the lease settings matter. */
bool rs_tables_use_leases(const struct rs_settings *settings);

/* The size of the largest record of the journal. */
size_t rs_tables_max_record(const struct rs_settings *settings);

#endif
