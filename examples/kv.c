/* One replica of a key-value store, with conflict keys, snapshots and lease reads.
 *
 *     kv id 1 peers 1=kv:1,2=kv:2,3=kv:3 data-dir kv1
 *
 * Arguments are settings, each a name and a value; with none it is a cluster of one, in memory.
 * It answers lines on its standard input: put KEY VALUE, get KEY, del KEY, stats. It also serves
 * clients, such as kv_client.c. */
#include <inttypes.h>
#include <ringstar.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { BUCKETS = 4096, MAX_LINE = 4096, VERB_SIZE = 4 };

/* ---- The state machine ----
 * A command or query is the user's line. The store keeps the "put" line of each key. */

typedef struct entry {
    struct entry *next;
    size_t size;
    char *line;
} entry;

typedef struct store {
    entry *buckets[BUCKETS];
} store;

static bool has_verb(const void *line, size_t size, const char *verb)
{
    return size > VERB_SIZE && memcmp(line, verb, VERB_SIZE) == 0;
}

static size_t key_size(const char *line, size_t size)
{
    const char *space = (const char *)memchr(line + VERB_SIZE, ' ', size - VERB_SIZE);
    return (space ? (size_t)(space - line) : size) - VERB_SIZE;
}

/* The link that points to the line's key, or to NULL at the end of its bucket. */
static entry **find(store *s, const char *line, size_t size)
{
    size_t length = key_size(line, size);
    entry **link = &s->buckets[ringstar_key(line + VERB_SIZE, length) % BUCKETS];
    while (*link && (key_size((*link)->line, (*link)->size) != length ||
                     memcmp((*link)->line + VERB_SIZE, line + VERB_SIZE, length) != 0)) {
        link = &(*link)->next;
    }
    return link;
}

static void drop(entry **link)
{
    entry *old = *link;
    if (old) {
        *link = old->next;
    }
    free(old);
}

static void put(store *s, const char *line, size_t size)
{
    entry **link = find(s, line, size);
    entry *added = (entry *)malloc(sizeof *added + size);
    /* The other replicas apply this command, so to go on without it would be to diverge. */
    if (!added) {
        abort();
    }
    drop(link);
    added->next = *link;
    added->size = size;
    added->line = (char *)memcpy(added + 1, line, size);
    *link = added;
}

static void clear(store *s)
{
    for (size_t i = 0; i < BUCKETS; i++) {
        while (s->buckets[i]) {
            drop(&s->buckets[i]);
        }
    }
}

static void apply(void *state, ringstar_call *call)
{
    const char *line = (const char *)call->data;
    /* A client can send anything, and a snapshot must be able to hold it. */
    if (has_verb(line, call->size, "put ") && call->size <= MAX_LINE) {
        put((store *)state, line, call->size);
    } else if (has_verb(line, call->size, "del ")) {
        drop(find((store *)state, line, call->size));
    } else {
        ringstar_reply(call, "bad command", 11);
        return;
    }
    ringstar_reply(call, "ok", 2);
}

static void query(void *state, ringstar_call *call)
{
    const entry *found = NULL;
    if (has_verb(call->data, call->size, "get ")) {
        found = *find((store *)state, (const char *)call->data, call->size);
    }
    if (found) {
        ringstar_reply(call, found->line + VERB_SIZE, found->size - VERB_SIZE);
    } else {
        ringstar_reply(call, "not found", 9);
    }
}

/* With these, a lease read waits only for writes to its own key, and Mencius need not keep
 * commands on different keys in order. */
static size_t keys(void *state, const void *data, size_t size, bool is_query, uint64_t *out)
{
    const char *line = (const char *)data;
    (void)state;
    (void)is_query;
    if (size <= VERB_SIZE) {
        return 0;
    }
    out[0] = ringstar_key(line + VERB_SIZE, key_size(line, size));
    return 1;
}

/* A snapshot is a version byte, then each line after its size, then a size of 0. */
static const uint8_t FORMAT = 1;

static bool write_line(ringstar_stream *out, const char *line, size_t size)
{
    const uint8_t prefix[2] = {(uint8_t)size, (uint8_t)(size >> 8)};
    return ringstar_stream_write(out, prefix, sizeof prefix) == RINGSTAR_OK &&
           ringstar_stream_write(out, line, size) == RINGSTAR_OK;
}

static bool snapshot(void *state, ringstar_stream *out)
{
    if (ringstar_stream_write(out, &FORMAT, 1) != RINGSTAR_OK) {
        return false;
    }
    for (size_t i = 0; i < BUCKETS; i++) {
        for (const entry *e = ((store *)state)->buckets[i]; e; e = e->next) {
            if (!write_line(out, e->line, e->size)) {
                return false;
            }
        }
    }
    return write_line(out, "", 0);
}

static bool restore(void *state, ringstar_stream *in)
{
    uint8_t format = 0;
    uint8_t prefix[2];
    char line[MAX_LINE];
    if (ringstar_stream_read(in, &format, 1) != RINGSTAR_OK || format != FORMAT) {
        return false;
    }
    clear((store *)state);
    while (ringstar_stream_read(in, prefix, sizeof prefix) == RINGSTAR_OK) {
        size_t size = prefix[0] | (size_t)prefix[1] << 8;
        if (size == 0) {
            return true;
        }
        if (size > sizeof line || ringstar_stream_read(in, line, size) != RINGSTAR_OK ||
            !has_verb(line, size, "put ")) {
            return false;
        }
        put((store *)state, line, size);
    }
    return false;
}

/* ---- The program ---- */

static void print_stats(ringstar_node *node)
{
    ringstar_status status;
    status.size = sizeof status;
    if (ringstar_get_status(node, &status) == RINGSTAR_OK) {
        printf("leader %" PRIu32 ", lease reads %" PRIu64 ", checkpoints %" PRIu64 "\n",
               status.leader, status.reads_by_lease, status.checkpoints);
    }
}

static void request(ringstar_node *node, const char *line, size_t size, bool is_query)
{
    const uint64_t timeout_ns = 30 * RINGSTAR_SECOND;
    char reply[MAX_LINE];
    size_t reply_size = sizeof reply;
    ringstar_code code =
        is_query ? ringstar_read_wait(node, line, size, timeout_ns, reply, &reply_size)
                 : ringstar_propose_wait(node, line, size, timeout_ns, reply, &reply_size);
    if (code == RINGSTAR_OK) {
        printf("%.*s\n", (int)reply_size, reply);
    } else {
        printf("%s: %s\n", code == RINGSTAR_UNKNOWN ? "unknown" : "refused", ringstar_error());
    }
}

static void serve(ringstar_node *node)
{
    char line[MAX_LINE];
    while (fgets(line, sizeof line, stdin)) {
        size_t size = strcspn(line, "\n");
        if (size == sizeof line - 1) {
            while (fgets(line, sizeof line, stdin) && !strchr(line, '\n')) {
                continue;
            }
            printf("refused: a line holds at most %d bytes\n", MAX_LINE - 2);
        } else if (has_verb(line, size, "put ") || has_verb(line, size, "del ")) {
            request(node, line, size, false);
        } else if (has_verb(line, size, "get ")) {
            request(node, line, size, true);
        } else if (size == 5 && memcmp(line, "stats", size) == 0) {
            print_stats(node);
        } else {
            printf("refused: try put KEY VALUE, get KEY, del KEY or stats\n");
        }
        (void)fflush(stdout);
    }
}

static void log_line(void *arg, ringstar_log_level level, const char *message)
{
    (void)arg;
    if (level <= RINGSTAR_LOG_WARNING) {
        (void)fprintf(stderr, "kv: %s\n", message);
    }
}

int main(int argc, char **argv)
{
    static store state;
    char alone[64];
    (void)snprintf(alone, sizeof alone, "1=kv%d:1", (int)getpid());

    ringstar_config config = RINGSTAR_CONFIG_INIT;
    config.id = 1;
    config.peers = alone;
    config.transport = RINGSTAR_TRANSPORT_SHM;
    config.reads = RINGSTAR_READS_QUORUM_LEASE;
    config.max_client_links = 256;
    config.log = log_line;
    ringstar_machine machine = {sizeof machine, &state, apply, query, snapshot,
                                restore,        keys,   NULL,  NULL};

    ringstar_node *node = NULL;
    ringstar_code code = RINGSTAR_OK;
    for (int i = 1; i < argc && code == RINGSTAR_OK; i += 2) {
        code = ringstar_config_set(&config, argv[i], i + 1 < argc ? argv[i + 1] : "");
    }
    if (code != RINGSTAR_OK || ringstar_open(&config, &machine, &node) != RINGSTAR_OK) {
        (void)fprintf(stderr, "kv: %s\n", ringstar_error());
        return 1;
    }
    serve(node);
    ringstar_close(node);
    clear(&state);
    return 0;
}
