/* A replicated block device, as an nbdkit plugin. Any replica serves it, and a write is on a
 * majority's disks when it returns. Ranges of blocks are the conflict keys, so a small write passes
 * a large one elsewhere on the device, and each replica runs several at once.
 *
 *   cc -shared -fPIC block_device.c $(pkg-config --cflags --libs ringstar) -o block_device.so
 *   nbdkit -f -U one.sock ./block_device.so size=1G data-dir=one \
 *       id=1 peers=1=a:7000,2=b:7000,3=c:7000 secret-file=secret
 *
 * All but `size` are settings of the node. The blocks are in DATA-DIR/blocks, which each start
 * rebuilds from the snapshot and the log. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <fcntl.h>
#include <nbdkit-plugin.h>
#include <ringstar.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define RANGE_BYTES (64U << 10)       /* that share a key */
#define PIECE_BYTES (8 * RANGE_BYTES) /* of one command or query: nine keys at most */
#define TRY_NS (10 * RINGSTAR_SECOND)
#define TRIES 12

/* A query. A command is one of these and its bytes, and a snapshot a series of commands. */
struct extent {
    uint64_t offset;
    uint64_t length;
};

static ringstar_config config = {.size = sizeof config,
                                 .cpu = RINGSTAR_CPU_ANY,
                                 .protocol = RINGSTAR_PROTOCOL_PARALLEL_RAFT,
                                 .apply_threads = 4};
static ringstar_node *node;
static uint64_t device_bytes;
static int blocks = -1;

static uint64_t least(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

/* ---- The state machine ---- */

static bool is_sound(struct extent extent)
{
    return extent.length != 0 && extent.length <= PIECE_BYTES && extent.offset < device_bytes &&
           extent.length <= device_bytes - extent.offset;
}

/* A client of the cluster may send anything. */
static bool parse(const void *data, size_t size, bool is_query, struct extent *extent)
{
    if (size < sizeof *extent) {
        return false;
    }
    memcpy(extent, data, sizeof *extent);
    return is_sound(*extent) && size - sizeof *extent == (is_query ? 0 : extent->length);
}

static bool load(void *bytes, struct extent extent)
{
    return pread(blocks, bytes, extent.length, (off_t)extent.offset) == (ssize_t)extent.length;
}

static bool store(const void *bytes, struct extent extent)
{
    return pwrite(blocks, bytes, extent.length, (off_t)extent.offset) == (ssize_t)extent.length;
}

static bool erase(void)
{
    return ftruncate(blocks, 0) == 0 && ftruncate(blocks, (off_t)device_bytes) == 0;
}

static size_t keys(void *state, const void *data, size_t size, bool is_query, uint64_t *out)
{
    (void)state;
    struct extent extent;
    size_t count = 0;
    if (parse(data, size, is_query, &extent)) {
        uint64_t last = (extent.offset + extent.length - 1) / RANGE_BYTES;
        for (uint64_t range = extent.offset / RANGE_BYTES; range <= last; range++) {
            out[count++] = range;
        }
    }
    return count;
}

/* It need not sync: the log has the command until a snapshot has. */
static void apply(void *state, ringstar_call *command)
{
    (void)state;
    struct extent extent;
    if (parse(command->data, command->size, false, &extent) &&
        !store((const struct extent *)command->data + 1, extent)) {
        ringstar_fail(node, "cannot write the file of blocks; check its disk");
    }
}

static void query(void *state, ringstar_call *call)
{
    (void)state;
    char bytes[RANGE_BYTES];
    struct extent rest;
    for (bool sound = parse(call->data, call->size, true, &rest); sound && rest.length != 0;) {
        struct extent part = {rest.offset, least(rest.length, sizeof bytes)};
        if (!load(bytes, part)) {
            ringstar_fail(node, "cannot read the file of blocks; check its disk");
            return;
        }
        ringstar_reply(call, bytes, part.length);
        rest = (struct extent){rest.offset + part.length, rest.length - part.length};
    }
}

/* Leaves out the ranges that hold only zeros, and ends with an empty extent. It does not detach, so
 * this replica's requests wait for it. */
static bool snapshot(void *state, ringstar_stream *out)
{
    (void)state;
    static const char zeros[RANGE_BYTES];
    char bytes[RANGE_BYTES];
    for (uint64_t offset = 0; offset < device_bytes; offset += RANGE_BYTES) {
        struct extent range = {offset, least(RANGE_BYTES, device_bytes - offset)};
        if (!load(bytes, range)) {
            return false;
        }
        if (memcmp(bytes, zeros, range.length) != 0 &&
            (ringstar_stream_write(out, &range, sizeof range) != RINGSTAR_OK ||
             ringstar_stream_write(out, bytes, range.length) != RINGSTAR_OK)) {
            return false;
        }
    }
    return ringstar_stream_write(out, &(struct extent){0}, sizeof(struct extent)) == RINGSTAR_OK;
}

static bool restore(void *state, ringstar_stream *in)
{
    (void)state;
    char bytes[RANGE_BYTES];
    struct extent range;
    bool good = erase();
    while (good && ringstar_stream_read(in, &range, sizeof range) == RINGSTAR_OK) {
        if (range.length == 0) {
            return true;
        }
        good = is_sound(range) && range.length <= sizeof bytes &&
               ringstar_stream_read(in, bytes, range.length) == RINGSTAR_OK && store(bytes, range);
    }
    return false;
}

/* ---- Requests ---- */

/* Whether to make a request again. A second copy of a write does no harm: it conflicts with the
 * first, which therefore cannot apply after it. */
static bool should_retry(ringstar_code code, int *tries)
{
    *tries += code != RINGSTAR_BUSY;
    return (code == RINGSTAR_BUSY || code == RINGSTAR_UNKNOWN || code == RINGSTAR_UNAVAILABLE) &&
           *tries < TRIES && nbdkit_nanosleep(0, RINGSTAR_MS) == 0;
}

static int conclude(ringstar_code code)
{
    if (code == RINGSTAR_OK) {
        return 0;
    }
    nbdkit_error("%s", ringstar_error());
    nbdkit_set_error(EIO);
    return -1;
}

static int device_pread(void *handle, void *buffer, uint32_t count, uint64_t offset, uint32_t flags)
{
    (void)handle, (void)flags;
    ringstar_code code = RINGSTAR_OK;
    for (uint64_t done = 0; done < count && code == RINGSTAR_OK; done += PIECE_BYTES) {
        struct extent piece = {offset + done, least(count - done, PIECE_BYTES)};
        int tries = 0;
        do {
            size_t room = piece.length;
            code = ringstar_read_wait(node, &piece, sizeof piece, TRY_NS, (char *)buffer + done,
                                      &room);
        } while (should_retry(code, &tries));
    }
    return conclude(code);
}

static int device_pwrite(void *handle, const void *buffer, uint32_t count, uint64_t offset,
                         uint32_t flags)
{
    (void)handle, (void)flags;
    struct extent *piece = malloc(sizeof *piece + least(count, PIECE_BYTES));
    if (!piece) {
        nbdkit_error("out of memory");
        nbdkit_set_error(ENOMEM);
        return -1;
    }
    ringstar_code code = RINGSTAR_OK;
    for (uint64_t done = 0; done < count && code == RINGSTAR_OK; done += PIECE_BYTES) {
        *piece = (struct extent){offset + done, least(count - done, PIECE_BYTES)};
        memcpy(piece + 1, (const char *)buffer + done, piece->length);
        int tries = 0;
        do {
            code = ringstar_propose_wait(node, piece, sizeof *piece + piece->length, TRY_NS, NULL,
                                         NULL);
        } while (should_retry(code, &tries));
    }
    free(piece);
    return conclude(code);
}

/* Every write that has returned is durable, and every connection sees it. */
static int device_flush(void *handle, uint32_t flags)
{
    (void)handle, (void)flags;
    return 0;
}

static int device_can_multi_conn(void *handle)
{
    (void)handle;
    return 1;
}

static void *device_open(int readonly)
{
    (void)readonly;
    return NBDKIT_HANDLE_NOT_NEEDED;
}

static int64_t device_get_size(void *handle)
{
    (void)handle;
    return (int64_t)device_bytes;
}

/* ---- Starting and ending ---- */

static void log_line(void *arg, ringstar_log_level level, const char *message)
{
    (void)arg;
    (level == RINGSTAR_LOG_INFO ? nbdkit_debug : nbdkit_error)("%s", message);
}

static int device_config(const char *name, const char *value)
{
    if (strcmp(name, "size") == 0) {
        int64_t size = nbdkit_parse_size(value);
        device_bytes = (uint64_t)size;
        return size < 0 ? -1 : 0;
    }
    /* In the background, nbdkit leaves its directory. */
    bool is_path = strstr(name, "dir") || strstr(name, "file");
    char *path = is_path ? nbdkit_absolute_path(value) : NULL;
    const char *kept = nbdkit_strdup_intern(path ? path : value);
    free(path);
    return kept ? conclude(ringstar_config_set(&config, name, kept)) : -1;
}

/* With the size in the cluster's name, replicas that differ in it refuse each other. */
static int device_config_complete(void)
{
    if (device_bytes == 0 || !config.data_dir) {
        nbdkit_error("give the device a size= and a data-dir=");
        return -1;
    }
    config.cluster = nbdkit_printf_intern("%s-%llu", config.cluster ? config.cluster : "device",
                                          (unsigned long long)device_bytes);
    config.log = log_line;
    return config.cluster ? conclude(ringstar_config_check(&config)) : -1;
}

/* The lock keeps a second process from erasing the blocks of the first. */
static int device_get_ready(void)
{
    const char *path = nbdkit_printf_intern("%s/blocks", config.data_dir);
    if (!path || (mkdir(config.data_dir, 0700) != 0 && errno != EEXIST) ||
        (blocks = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600)) < 0 ||
        flock(blocks, LOCK_EX | LOCK_NB) != 0 || !erase()) {
        nbdkit_error("cannot use %s: %s", config.data_dir,
                     errno == EWOULDBLOCK ? "another process has it" : strerror(errno));
        return -1;
    }
    return 0;
}

/* A node does not survive the fork that takes nbdkit into the background. */
static int device_after_fork(void)
{
    ringstar_machine machine = {.size = sizeof machine,
                                .apply = apply,
                                .query = query,
                                .snapshot = snapshot,
                                .restore = restore,
                                .keys = keys};
    return conclude(ringstar_open(&config, &machine, &node));
}

static void device_cleanup(void)
{
    ringstar_close(node);
}

static struct nbdkit_plugin plugin = {
    .name = "ringstar",
    .version = RINGSTAR_VERSION,
    .config = device_config,
    .config_complete = device_config_complete,
    .config_help = "size=SIZE data-dir=DIR id=N peers=LIST, and any other setting of a node",
    .get_ready = device_get_ready,
    .after_fork = device_after_fork,
    .cleanup = device_cleanup,
    .open = device_open,
    .get_size = device_get_size,
    .can_multi_conn = device_can_multi_conn,
    .pread = device_pread,
    .pwrite = device_pwrite,
    .flush = device_flush,
};

NBDKIT_REGISTER_PLUGIN(plugin)
