/* Sets the fields of a ringstar_config from text. */
#include "runtime/config.h"

#include "os/error.h"

#include <string.h>
#include <strings.h>

const char *rs_transport_name(unsigned transport)
{
    static const char *const names[] = {"verbs", "shm", "tcp"};
    return transport < sizeof names / sizeof *names ? names[transport] : NULL;
}

struct unit {
    const char *suffix;
    uint64_t scale;
};

static const struct unit time_units[] = {{"ns", 1},
                                         {"us", RINGSTAR_US},
                                         {"ms", RINGSTAR_MS},
                                         {"s", RINGSTAR_SECOND},
                                         {"m", 60 * RINGSTAR_SECOND},
                                         {"h", 3600 * RINGSTAR_SECOND},
                                         {NULL, 0}};
static const struct unit byte_units[] = {{"", 1},           {"B", 1},          {"KiB", 1U << 10},
                                         {"MiB", 1U << 20}, {"GiB", 1U << 30}, {NULL, 0}};

bool rs_scan_number(const char **text, uint64_t *number)
{
    const char *start = *text;
    *number = 0;
    for (; **text >= '0' && **text <= '9'; (*text)++) {
        if (__builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, **text - '0', number)) {
            return false;
        }
    }
    return *text != start;
}

static bool parse_scaled(const char *text, const struct unit *units, uint64_t *field)
{
    uint64_t number;
    if (!rs_scan_number(&text, &number)) {
        return false;
    }
    uint64_t fraction = 0;
    uint64_t divisor = 1;
    if (*text == '.') {
        const char *digits = ++text;
        if (!rs_scan_number(&text, &fraction) || text - digits > 6) {
            return false;
        }
        for (; digits < text; digits++) {
            divisor *= 10;
        }
    }
    text += *text == ' ' && text[1] != '\0';
    while (units->suffix && strcasecmp(text, units->suffix) != 0) {
        units++;
    }
    if (number == 0 && divisor == 1 && !*text) {
        *field = 0;
        return true;
    }
    if (!units->suffix || (divisor > 1 && units->scale == 1) ||
        __builtin_mul_overflow(number, units->scale, &number) ||
        __builtin_add_overflow(number, fraction * units->scale / divisor, &number)) {
        return false;
    }
    *field = number;
    return true;
}

static bool parse_time(const char *text, void *field)
{
    return parse_scaled(text, time_units, field);
}

static bool parse_bytes(const char *text, void *field)
{
    return parse_scaled(text, byte_units, field);
}

static bool parse_count(const char *text, void *field)
{
    static const struct unit none[] = {{"", 1}, {NULL, 0}};
    return parse_scaled(text, none, field);
}

static bool parse_byte(const char *text, void *field)
{
    uint64_t number;
    if (!parse_count(text, &number) || number > UINT8_MAX) {
        return false;
    }
    *(uint32_t *)field = (uint32_t)number;
    return true;
}

static bool scan_id(const char **text, uint64_t *id)
{
    return rs_scan_number(text, id) && *id >= 1 && *id <= RINGSTAR_MAX_ID;
}

static bool parse_id(const char *text, void *field)
{
    uint64_t id;
    if (!scan_id(&text, &id) || *text) {
        return false;
    }
    *(uint32_t *)field = (uint32_t)id;
    return true;
}

static bool parse_leader(const char *text, void *field)
{
    uint64_t id = 0;
    if (strcasecmp(text, "none") != 0 && (!scan_id(&text, &id) || *text)) {
        return false;
    }
    *(uint64_t *)field = id;
    return true;
}

static bool parse_ids(const char *text, void *field)
{
    uint64_t set = 0;
    do {
        uint64_t id;
        text += strspn(text, " ");
        if (!scan_id(&text, &id) || (*text && *text != ',')) {
            return false;
        }
        set |= UINT64_C(1) << id;
    } while (*text++);
    *(uint64_t *)field = set;
    return true;
}

static bool parse_cpu(const char *text, void *field)
{
    uint64_t number;
    if (strcasecmp(text, "auto") == 0) {
        *(int32_t *)field = RINGSTAR_CPU_AUTO;
    } else if (strcasecmp(text, "any") == 0) {
        *(int32_t *)field = RINGSTAR_CPU_ANY;
    } else if (parse_count(text, &number) && number <= INT32_MAX) {
        *(int32_t *)field = (int32_t)number;
    } else {
        return false;
    }
    return true;
}

static bool parse_text(const char *text, void *field)
{
    *(const char **)field = text;
    return true;
}

static bool parse_choice(const char *text, const char *(*name_of)(unsigned), unsigned *field)
{
    for (unsigned i = 0; name_of(i); i++) {
        if (strcasecmp(text, name_of(i)) == 0) {
            *field = i;
            return true;
        }
    }
    return false;
}

static bool parse_transport(const char *text, void *field)
{
    return parse_choice(text, rs_transport_name, field);
}

static bool parse_protocol(const char *text, void *field)
{
    return parse_choice(text, rs_protocol_name, field);
}

const char *rs_commit_name(unsigned commit)
{
    static const char *const names[] = {"auto", "ack", "delivery"};
    return commit < sizeof names / sizeof *names ? names[commit] : NULL;
}

static bool parse_commit(const char *text, void *field)
{
    return parse_choice(text, rs_commit_name, field);
}

const char *rs_disk_writes_name(unsigned disk_writes)
{
    static const char *const names[] = {"auto", "thread", "io-uring"};
    return disk_writes < sizeof names / sizeof *names ? names[disk_writes] : NULL;
}

static bool parse_disk_writes(const char *text, void *field)
{
    return parse_choice(text, rs_disk_writes_name, field);
}

static bool parse_reads(const char *text, void *field)
{
    return parse_choice(text, rs_reads_name, field);
}

static const char *flag_name(unsigned choice)
{
    static const char *const names[] = {"false", "true", "no", "yes", "off", "on", "0", "1", NULL};
    return names[choice];
}

static bool parse_flag(const char *text, void *field)
{
    unsigned choice;
    if (!parse_choice(text, flag_name, &choice)) {
        return false;
    }
    *(bool *)field = choice % 2 == 1;
    return true;
}

struct setting {
    const char *name;
    size_t offset;
    bool (*parse)(const char *text, void *field); /* leaves the field alone if it fails */
    const char *expected;
};

#define FIELD(name) #name, offsetof(ringstar_config, name)
#define TEXT(name) FIELD(name), parse_text, "text"
#define FLAG(name) FIELD(name), parse_flag, "true or false"
#define BYTES(name) FIELD(name), parse_bytes, "a number of bytes, KiB, MiB or GiB, like 64MiB"
#define TIME(name)                                                                                 \
#name, offsetof(ringstar_config, name##_ns), parse_time,                                       \
        "a time in ns, us, ms, s, m or h, like 250ms or 1.5s"

static const struct setting settings[] = {
    {FIELD(cpu), parse_cpu, "a CPU number, auto or any"},
    {FIELD(id), parse_id, "a number from 1 to 63"},
    {TEXT(peers)},
    {TEXT(bind)},
    {TEXT(cluster)},
    {TEXT(data_dir)},
    {FIELD(transport), parse_transport, "verbs, shm or tcp"},
    {FIELD(protocol), parse_protocol,
     "raft-star, mencius, parallel-raft, parallel-raft-se, raft or paxos"},
    {FIELD(reads), parse_reads, "index, quorum-lease, leader-lease, flair or log"},
    {FIELD(commit), parse_commit, "auto, ack or delivery"},
    {FLAG(callers_assist)},
    {FIELD(apply_threads), parse_count, "a number from 1 to 64"},
    {FLAG(caller_polls)},
    {FLAG(allow_unauthenticated)},
    {TEXT(secret_file)},
    {TIME(heartbeat)},
    {TIME(failure_timeout)},
    {TIME(spin)},
    {TIME(lease)},
    {TIME(lease_margin)},
    {TIME(lease_renew)},
    {TIME(lease_lag)},
    {FIELD(lease_holders), parse_ids, "a list of replica ids, like 1,3"},
    {BYTES(ring_bytes)},
    {BYTES(log_bytes)},
    {FIELD(queue_requests), parse_count, "a whole number"},
    {BYTES(queue_bytes)},
    {BYTES(checkpoint_bytes)},
    {FLAG(join_only)},
    {FLAG(salvage)},
    {TIME(founding_wait)},
    {TIME(scrub_pause)},
    {FIELD(tos), parse_byte, "a number from 0 to 255"},
    {FIELD(preferred_leader), parse_leader, "a number from 1 to 63, or none"},
    {TEXT(other_secret_file)},
    {FLAG(router)},
    {FIELD(max_client_links), parse_count, "a whole number"},
    {FIELD(window_entries), parse_count, "a whole number"},
    {FLAG(low_memory)},
    {FIELD(disk_writes), parse_disk_writes, "auto, thread or io-uring"},
};

static bool is_named(const struct setting *setting, const char *name)
{
    const char *own = setting->name;
    while (*own && (*own == *name || (*own == '_' && *name == '-'))) {
        own++;
        name++;
    }
    return !*own && !*name;
}

ringstar_code ringstar_config_set(ringstar_config *config, const char *name, const char *value)
{
    if (!config || !name || !value) {
        return RS_FAIL(RINGSTAR_INVALID, "ringstar_config_set() needs a config, name and value");
    }
    if (config->size < RS_SIZE_THROUGH(ringstar_config, log_arg)) {
        return RS_FAIL(RINGSTAR_INVALID, "the config did not start from RINGSTAR_CONFIG_INIT");
    }
    for (size_t i = 0; i < sizeof settings / sizeof *settings; i++) {
        const struct setting *setting = &settings[i];
        if (!is_named(setting, name)) {
            continue;
        }
        if (setting->offset >= config->size) {
            return RS_FAIL(RINGSTAR_INVALID,
                           "%s is newer than this program; build it against Ringstar %s", name,
                           RINGSTAR_VERSION);
        }
        if (setting->offset == offsetof(ringstar_config, peers)) {
            RS_TRY(rs_check_peers(value));
        }
        if (setting->offset == offsetof(ringstar_config, bind)) {
            RS_TRY(rs_check_address(value));
        }
        if (setting->parse(value, (char *)config + setting->offset)) {
            return RINGSTAR_OK;
        }
        return RS_FAIL(RINGSTAR_INVALID, "%s must be %s, not \"%.200s\"", name, setting->expected,
                       value);
    }
    return RS_FAIL(RINGSTAR_INVALID, "there is no setting called \"%.200s\"", name);
}
