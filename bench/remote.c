/* Frames the messages between hosts, and watches that every host is still there. */
#include "bench/remote.h"

#include "bench/processes.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define BEAT_NS (250 * RINGSTAR_MS)
#define VERSIONS_BEAT_NS (10 * RINGSTAR_MS)
#define LONGEST_SILENCE_SECONDS 20
#define ANSWER_TIMEOUT_SECONDS 60
#define FAREWELL_NS RINGSTAR_SECOND
#define VERSIONS_AT_ONCE 256
#define MAX_BODY sizeof(struct desk)

struct header {
    uint32_t kind;
    uint32_t size;
};

struct frame {
    struct header header;
    char body[MAX_BODY];
};

/* The hot record's version, and those of a stretch that moves on with each message. */
struct versions {
    uint64_t hot;
    uint64_t first;
    uint64_t stretch[VERSIONS_AT_ONCE];
};

struct host {
    int fd;
    struct frame *frame; /* the one that is arriving; NULL if there is no connection */
    size_t filled;
    uint64_t heard_ns;
};

static struct {
    const struct options *options;
    struct host hosts[MAX_REPLICAS];
    uint64_t next_beat_ns;
    _Atomic uint64_t *versions;
    uint64_t next_record;
    bool failed_elsewhere; /* so the cause already says where */
} remote;

static double silence_seconds(void)
{
    double wait = remote.options->wait_seconds;
    return wait < LONGEST_SILENCE_SECONDS ? wait : LONGEST_SILENCE_SECONDS;
}

static _Noreturn void blame(uint32_t id, const char *what)
{
    remote.failed_elsewhere = true;
    die("the host of replica %" PRIu32 " (%s) %s", id, remote.options->peers[id - 1].text, what);
}

/* ---- Sending ---- */

static bool send_all(int fd, const char *bytes, size_t size, int flags, uint64_t deadline_ns)
{
    while (size > 0) {
        ssize_t sent = send(fd, bytes, size, flags | MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent > 0) {
            bytes += sent;
            size -= (size_t)sent;
        } else if (errno != EAGAIN || now_ns() > deadline_ns) {
            return false;
        } else {
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, 100);
        }
    }
    return true;
}

static void send_by(const struct host *host, enum message_kind kind, const void *body, size_t size,
                    uint64_t deadline_ns)
{
    struct header header = {kind, (uint32_t)size};
    int more = size > 0 ? MSG_MORE : 0;
    if (!send_all(host->fd, (const char *)&header, sizeof header, more, deadline_ns) ||
        !send_all(host->fd, body, size, 0, deadline_ns)) {
        shutdown(host->fd, SHUT_WR); /* nothing may follow part of a frame */
    }
}

void remote_send(uint32_t id, enum message_kind kind, const void *body, size_t size)
{
    if (remote.hosts[id - 1].frame != NULL) {
        send_by(&remote.hosts[id - 1], kind, body, size,
                now_ns() + (uint64_t)(silence_seconds() * 1e9));
    }
}

/* ---- Versions ---- */

static _Atomic uint64_t *version_of(uint64_t record)
{
    return &remote.versions[record % remote.options->records];
}

static void gather_versions(struct versions *versions)
{
    versions->hot = atomic_load(version_of(HOT_RECORD));
    versions->first = remote.next_record;
    for (size_t i = 0; i < VERSIONS_AT_ONCE; i++) {
        versions->stretch[i] = atomic_load(version_of(remote.next_record++));
    }
}

static void raise_version(uint64_t record, uint64_t version)
{
    uint64_t known = atomic_load(version_of(record));
    while (known < version && !atomic_compare_exchange_weak(version_of(record), &known, version)) {
    }
}

static void merge_versions(const char *body)
{
    struct versions versions;
    memcpy(&versions, body, sizeof versions);
    raise_version(HOT_RECORD, versions.hot);
    for (size_t i = 0; i < VERSIONS_AT_ONCE; i++) {
        raise_version(versions.first + i, versions.stretch[i]);
    }
}

void remote_share_versions(_Atomic uint64_t *versions)
{
    remote.versions = versions;
}

/* A host that has stopped reading gets none, so that it cannot hold up those to the others. */
static void beat(void)
{
    struct versions versions;
    bool shares = remote.versions != NULL;
    if (shares) {
        gather_versions(&versions);
    }
    for (uint32_t id = 1; id <= MAX_REPLICAS; id++) {
        const struct host *host = &remote.hosts[id - 1];
        if (host->frame != NULL &&
            poll(&(struct pollfd){.fd = host->fd, .events = POLLOUT}, 1, 0) == 1) {
            remote_send(id, shares ? MESSAGE_VERSIONS : MESSAGE_BEAT, &versions,
                        shares ? sizeof versions : 0);
        }
    }
    remote.next_beat_ns = now_ns() + (shares ? VERSIONS_BEAT_NS : BEAT_NS);
}

/* ---- Receiving ---- */

static size_t missing(const struct host *host)
{
    size_t body = host->filled < sizeof(struct header) ? 0 : host->frame->header.size;
    return sizeof(struct header) + body - host->filled;
}

static void disconnect(struct host *host)
{
    close(host->fd);
    free(host->frame);
    *host = (struct host){.frame = NULL};
}

/* Deals with a whole frame, unless it is one for remote_take(). */
static void handle(uint32_t id)
{
    struct host *host = &remote.hosts[id - 1];
    struct frame *frame = host->frame;
    switch (frame->header.kind) {
    case MESSAGE_FAILURE:
        make_printable(frame->body, frame->header.size > 0 ? frame->header.size : 1);
        remote.failed_elsewhere = true;
        die("%s", frame->body);
    case MESSAGE_GOODBYE:
        if (id == remote.options->leader) {
            exit(0);
        }
        disconnect(host);
        break;
    case MESSAGE_VERSIONS:
        if (remote.versions != NULL && frame->header.size == sizeof(struct versions)) {
            merge_versions(frame->body);
        }
        host->filled = 0;
        break;
    case MESSAGE_BEAT:
        host->filled = 0;
        break;
    default:
        if (id != remote.options->leader && remote.options->id != remote.options->leader) {
            blame(id, "sent a message out of turn");
        }
    }
}

static void receive(uint32_t id)
{
    struct host *host = &remote.hosts[id - 1];
    while (host->frame != NULL && missing(host) > 0) {
        ssize_t got =
            recv(host->fd, (char *)host->frame + host->filled, missing(host), MSG_DONTWAIT);
        if (got < 0 && errno == EAGAIN) {
            return;
        }
        if (got <= 0) {
            blame(id, "has gone without a word: its benchmark was killed, or its connection broke");
        }
        host->filled += (size_t)got;
        host->heard_ns = now_ns();
        const struct header *header = &host->frame->header;
        if (host->filled >= sizeof *header &&
            (header->size > MAX_BODY || header->kind == MESSAGE_NONE ||
             header->kind > MESSAGE_GOODBYE)) {
            blame(id, "sent a malformed message");
        }
        if (missing(host) == 0) {
            handle(id);
        }
    }
}

static bool is_listened_to(const struct host *host)
{
    return host->frame != NULL && missing(host) > 0;
}

static void check_silence(uint32_t id)
{
    const struct host *host = &remote.hosts[id - 1];
    if (is_listened_to(host) && (double)(now_ns() - host->heard_ns) / 1e9 > silence_seconds()) {
        char what[128];
        snprintf(what, sizeof what, "has been silent for %g s: it is down, stopped or cut off",
                 silence_seconds());
        blame(id, what);
    }
}

void remote_wait_for(struct pollfd *fds, size_t count, uint64_t timeout_ns)
{
    struct pollfd all[REMOTE_MAX_EXTRA_FDS + MAX_REPLICAS];
    if (now_ns() >= remote.next_beat_ns) {
        beat();
    }
    uint64_t time_ns = now_ns();
    uint64_t until_beat_ns = remote.next_beat_ns > time_ns ? remote.next_beat_ns - time_ns : 0;
    memcpy(all, fds, count * sizeof *fds);
    for (size_t i = 0; i < MAX_REPLICAS; i++) {
        int fd = is_listened_to(&remote.hosts[i]) ? remote.hosts[i].fd : -1;
        all[count + i] = (struct pollfd){.fd = fd, .events = POLLIN};
    }
    wait_ready(all, count + MAX_REPLICAS, timeout_ns < until_beat_ns ? timeout_ns : until_beat_ns);
    memcpy(fds, all, count * sizeof *fds);
    for (uint32_t id = 1; id <= MAX_REPLICAS; id++) {
        receive(id);
    }
    for (uint32_t id = 1; id <= MAX_REPLICAS; id++) {
        check_silence(id);
    }
}

void remote_wait(int fd, uint64_t timeout_ns)
{
    remote_wait_for(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, timeout_ns);
}

enum message_kind remote_peek(uint32_t id)
{
    const struct host *host = &remote.hosts[id - 1];
    bool whole = host->frame != NULL && missing(host) == 0;
    return whole ? (enum message_kind)host->frame->header.kind : MESSAGE_NONE;
}

void remote_take(uint32_t id, enum message_kind kind, void *body, size_t size)
{
    struct host *host = &remote.hosts[id - 1];
    /* That host may still be waiting for a third to start. */
    double seconds = ANSWER_TIMEOUT_SECONDS + remote.options->wait_seconds;
    uint64_t deadline_ns = now_ns() + (uint64_t)(seconds * 1e9);
    while (remote_peek(id) == MESSAGE_NONE) {
        if (now_ns() > deadline_ns) {
            blame(id, "does not answer");
        }
        remote_wait(-1, BEAT_NS);
    }
    if (remote_peek(id) != kind || host->frame->header.size != size) {
        blame(id, "sent a message out of turn");
    }
    if (size > 0) {
        memcpy(body, host->frame->body, size);
    }
    host->filled = 0;
}

/* ---- Beginning and end ---- */

/* To close with bytes unread would reset the connection, and might lose what was last sent. */
static void await_close(int fd, uint64_t deadline_ns)
{
    char ignored[4096];
    while (now_ns() < deadline_ns) {
        ssize_t got = recv(fd, ignored, sizeof ignored, MSG_DONTWAIT);
        if (got == 0 || (got < 0 && errno != EAGAIN)) {
            return;
        }
        poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 20);
    }
}

/* Runs after the other exit handlers, so the replica's port is free when the hosts go on. */
static void say_farewell(int status, void *arg)
{
    (void)arg;
    const struct options *options = remote.options;
    char cause[2 * MAX_CAUSE] = "";
    if (!remote.failed_elsewhere) {
        snprintf(cause, sizeof cause, "on the host of replica %" PRIu32 " (%s): ", options->id,
                 options->peers[options->id - 1].text);
    }
    snprintf(cause + strlen(cause), sizeof cause - strlen(cause), "%s", first_failure());
    for (struct host *host = remote.hosts; host < remote.hosts + MAX_REPLICAS; host++) {
        if (host->frame != NULL) {
            send_by(host, status == 0 ? MESSAGE_GOODBYE : MESSAGE_FAILURE, cause,
                    status == 0 ? 0 : strlen(cause) + 1, now_ns() + FAREWELL_NS);
            shutdown(host->fd, SHUT_WR);
        }
    }
    uint64_t deadline_ns = now_ns() + FAREWELL_NS;
    for (struct host *host = remote.hosts; host < remote.hosts + MAX_REPLICAS; host++) {
        if (host->frame != NULL) {
            await_close(host->fd, deadline_ns);
            disconnect(host);
        }
    }
}

void remote_open(const struct options *options)
{
    remote.options = options;
    on_exit(say_farewell, NULL);
}

void remote_adopt(uint32_t id, int fd)
{
    remote.hosts[id - 1] =
        (struct host){.fd = fd, .frame = allocate(sizeof(struct frame)), .heard_ns = now_ns()};
}
