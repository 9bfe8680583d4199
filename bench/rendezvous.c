/* Each host listens on the TCP port of its entry in --peers, dials those of lower ids, and compares
 * command lines with every other. It stops listening before any replica starts, so the replica can
 * have the same port, and a run needs no other. */
#include "bench/rendezvous.h"

#include "bench/processes.h"
#include "bench/remote.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define MAGIC "ringstar-bench"
#define MAX_CALLERS 24 /* that have yet to say who they are; the oldest makes way */
#define MAX_CALLS (MAX_REPLICAS + MAX_CALLERS)
#define REDIAL_NS (50 * RINGSTAR_MS)
#define CONNECT_TIMEOUT_NS (3 * RINGSTAR_SECOND)
#define LINGER_NS (3 * RINGSTAR_SECOND) /* after a mismatch, for more hosts to learn of it */
#define NOTICE_AFTER_NS (2 * RINGSTAR_SECOND)

_Static_assert(MAX_CALLS + 1 <= REMOTE_MAX_EXTRA_FDS, "all calls and the listener are polled");

/* Bytes alone, and the same in every release, so that any two builds can tell how they differ. */
struct hello {
    char magic[15];
    uint8_t id;
    char machine[48];
    char build[64];
    char terms[MAX_TERMS];
};

struct call {
    int fd;
    bool connecting;
    uint64_t started_ns;
    size_t filled;
    struct hello hello;
};

struct meeting {
    const struct options *options;
    struct hello own;
    int listener;
    struct call calls[MAX_CALLS]; /* first one for each id that is dialled, then the callers */
    size_t callers;
    struct {
        union endpoint endpoint;
        bool met;
        const char *absence; /* why not */
        char machine[sizeof((struct hello *)NULL)->machine];
    } hosts[MAX_REPLICAS];
    char mismatch[MAX_CAUSE];
    uint64_t deadline_ns;
};

/* ---- Comparing ---- */

static void write_hello(struct hello *hello, const struct options *options)
{
    *hello = (struct hello){.magic = MAGIC, .id = (uint8_t)options->id};
    FILE *boot = fopen("/proc/sys/kernel/random/boot_id", "r");
    if (boot == NULL || fscanf(boot, "%47s", hello->machine) != 1) {
        gethostname(hello->machine, sizeof hello->machine - 1);
    }
    if (boot != NULL) {
        fclose(boot);
    }
    snprintf(hello->build, sizeof hello->build, "%s, layout %zu%c", ringstar_version(),
             sizeof(struct desk), BYTE_ORDER == LITTLE_ENDIAN ? 'l' : 'b');
    memcpy(hello->terms, options->terms, sizeof hello->terms);
}

static bool has_term(const char *terms, const char *term, size_t size)
{
    for (const char *end; (end = strchr(terms, TERM_END)) != NULL; terms = end + 1) {
        if ((size_t)(end - terms) == size && memcmp(terms, term, size) == 0) {
            return true;
        }
    }
    return false;
}

/* Writes the terms that `others` lacks. */
static void subtract(char *only, size_t room, const char *terms, const char *others)
{
    only[0] = '\0';
    for (const char *end; (end = strchr(terms, TERM_END)) != NULL; terms = end + 1) {
        size_t used = strlen(only);
        if (!has_term(others, terms, (size_t)(end - terms))) {
            snprintf(only + used, room - used, "%s%.*s", used > 0 ? " " : "", (int)(end - terms),
                     terms);
        }
    }
    make_printable(only, room);
}

static bool differs(const struct hello *own, const struct hello *theirs, char cause[MAX_CAUSE])
{
    char here[400];
    char there[400];
    if (strcmp(own->build, theirs->build) != 0) {
        snprintf(cause, MAX_CAUSE,
                 "the hosts need the same build: replica %u has %s, and %u has %s", own->id,
                 own->build, theirs->id, theirs->build);
        return true;
    }
    subtract(here, sizeof here, own->terms, theirs->terms);
    subtract(there, sizeof there, theirs->terms, own->terms);
    if (here[0] == '\0' && there[0] == '\0') {
        return false;
    }
    bool both = here[0] != '\0' && there[0] != '\0';
    bool we_have = here[0] != '\0';
    snprintf(cause, MAX_CAUSE,
             "the hosts need the same command line: replica %u was given '%s', and replica %u "
             "%s%s%s",
             we_have ? own->id : theirs->id, we_have ? here : there, we_have ? theirs->id : own->id,
             both ? "'" : "was not", both ? there : "", both ? "'" : "");
    return true;
}

/* ---- Calls ---- */

static void hang_up(struct call *call)
{
    if (call->fd >= 0) {
        close(call->fd);
    }
    call->fd = -1;
}

/* The id that a call was made to, or 0 if it came in. */
static uint32_t dialled_id(const struct meeting *meeting, const struct call *call)
{
    size_t index = (size_t)(call - meeting->calls);
    return index < MAX_REPLICAS ? (uint32_t)index + 1 : 0;
}

static void fail_call(struct meeting *meeting, struct call *call, const char *cause)
{
    uint32_t id = dialled_id(meeting, call);
    if (id != 0) {
        meeting->hosts[id - 1].absence = cause;
    }
    hang_up(call);
}

/* A new connection has room for it. */
static bool send_hello(const struct meeting *meeting, const struct call *call)
{
    return send(call->fd, &meeting->own, sizeof meeting->own, MSG_NOSIGNAL) == sizeof meeting->own;
}

static void note_mismatch(struct meeting *meeting, const char *cause)
{
    if (meeting->mismatch[0] == '\0') {
        snprintf(meeting->mismatch, sizeof meeting->mismatch, "%s", cause);
        meeting->deadline_ns = now_ns() + LINGER_NS;
    }
}

static void greet(struct meeting *meeting, struct call *call)
{
    struct hello *hello = &call->hello;
    uint32_t dialled = dialled_id(meeting, call);
    uint32_t id = hello->id;
    bool known = id >= 1 && id <= meeting->options->replicas;
    char cause[MAX_CAUSE];
    make_printable(hello->machine, sizeof hello->machine);
    make_printable(hello->build, sizeof hello->build);
    hello->terms[sizeof hello->terms - 1] = '\0';
    if (dialled == 0 && !send_hello(meeting, call)) {
        hang_up(call);
    } else if (differs(&meeting->own, hello, cause)) {
        note_mismatch(meeting, cause);
        if (dialled != 0 || known) {
            meeting->hosts[(dialled != 0 ? dialled : id) - 1].met = true;
        }
        hang_up(call);
    } else if (!known || meeting->hosts[id - 1].met || (dialled != 0 && id != dialled)) {
        fail_call(meeting, call, "a host with another --id answers there");
    } else {
        meeting->hosts[id - 1].met = true;
        memcpy(meeting->hosts[id - 1].machine, hello->machine, sizeof hello->machine);
        remote_adopt(id, call->fd);
        call->fd = -1;
    }
}

static void read_hello(struct meeting *meeting, struct call *call)
{
    ssize_t got = recv(call->fd, (char *)&call->hello + call->filled,
                       sizeof call->hello - call->filled, MSG_DONTWAIT);
    if (got < 0 && errno == EAGAIN) {
        return;
    }
    call->filled += got > 0 ? (size_t)got : 0;
    size_t checked = call->filled < sizeof MAGIC ? call->filled : sizeof MAGIC;
    if (got <= 0 || memcmp(call->hello.magic, MAGIC, checked) != 0) {
        fail_call(meeting, call, "what listens there is not a benchmark that waits for hosts");
    } else if (call->filled == sizeof call->hello) {
        greet(meeting, call);
    }
}

static void finish_connecting(struct meeting *meeting, struct call *call)
{
    int error = 0;
    socklen_t size = sizeof error;
    getsockopt(call->fd, SOL_SOCKET, SO_ERROR, &error, &size);
    call->connecting = false;
    meeting->hosts[dialled_id(meeting, call) - 1].absence = "what listens there does not answer";
    if (error != 0 || !send_hello(meeting, call)) {
        fail_call(meeting, call, strerror(error != 0 ? error : errno));
    }
}

static void dial(struct meeting *meeting, uint32_t id)
{
    struct call *call = &meeting->calls[id - 1];
    uint64_t age_ns = now_ns() - call->started_ns;
    if (call->fd >= 0 && call->connecting && age_ns > CONNECT_TIMEOUT_NS) {
        hang_up(call);
    }
    if (call->fd >= 0 || age_ns < REDIAL_NS) {
        return;
    }
    int fd = start_connecting(meeting->hosts[meeting->options->id - 1].endpoint,
                              &meeting->hosts[id - 1].endpoint);
    *call = (struct call){.fd = fd, .connecting = true, .started_ns = now_ns()};
    if (fd < 0) {
        fail_call(meeting, call, strerror(errno));
    }
}

static void answer(struct meeting *meeting)
{
    int fd = accept_connection(meeting->listener);
    if (fd >= 0) {
        struct call *call = &meeting->calls[MAX_REPLICAS + meeting->callers++ % MAX_CALLERS];
        hang_up(call);
        *call = (struct call){.fd = fd};
    }
}

static void step(struct meeting *meeting)
{
    struct pollfd fds[MAX_CALLS + 1];
    for (uint32_t id = 1; id < meeting->options->id; id++) {
        if (!meeting->hosts[id - 1].met) {
            dial(meeting, id);
        }
    }
    for (size_t i = 0; i < MAX_CALLS; i++) {
        const struct call *call = &meeting->calls[i];
        fds[i] = (struct pollfd){.fd = call->fd, .events = call->connecting ? POLLOUT : POLLIN};
    }
    fds[MAX_CALLS] = (struct pollfd){.fd = meeting->listener, .events = POLLIN};
    remote_wait_for(fds, MAX_CALLS + 1, REDIAL_NS);
    for (size_t i = 0; i < MAX_CALLS; i++) {
        if (fds[i].revents != 0) {
            (meeting->calls[i].connecting ? finish_connecting : read_hello)(meeting,
                                                                            &meeting->calls[i]);
        }
    }
    if (fds[MAX_CALLS].revents != 0) {
        answer(meeting);
    }
}

/* ---- The whole ---- */

static void resolve_hosts(struct meeting *meeting)
{
    const struct options *options = meeting->options;
    for (uint32_t i = 0; i < options->replicas; i++) {
        meeting->hosts[i].endpoint = resolve(options->peers[i].host, options->peers[i].port);
        meeting->hosts[i].absence = i < options->id ? "no answer" : "it has not called";
        bool loopback = endpoint_is_loopback(&meeting->hosts[i].endpoint);
        if (loopback != endpoint_is_loopback(&meeting->hosts[0].endpoint)) {
            die("%s is a loopback address here, which %s cannot reach; give --peers the addresses "
                "of the network",
                options->peers[loopback ? i : 0].text, options->peers[loopback ? 0 : i].text);
        }
    }
}

static void start_listening(struct meeting *meeting)
{
    const struct options *options = meeting->options;
    int fd = bind_shared(&meeting->hosts[options->id - 1].endpoint);
    if (fd < 0 || listen(fd, MAX_CALLERS) != 0) {
        die("cannot listen on %s: %s. --id %" PRIu32 " needs that to be an address of this host, "
            "with a TCP port that nothing else uses",
            options->peers[options->id - 1].text, strerror(errno), options->id);
    }
    meeting->listener = fd;
}

/* Returns whether any is absent. */
static bool list_absent(const struct meeting *meeting, char list[MAX_CAUSE])
{
    list[0] = '\0';
    for (uint32_t id = 1; id <= meeting->options->replicas; id++) {
        size_t used = strlen(list);
        if (!meeting->hosts[id - 1].met) {
            snprintf(list + used, MAX_CAUSE - used, "%sreplica %" PRIu32 " at %s (%s)",
                     used > 0 ? ", " : "", id, meeting->options->peers[id - 1].text,
                     meeting->hosts[id - 1].absence);
        }
    }
    return list[0] != '\0';
}

static void meet_all(struct meeting *meeting)
{
    double seconds = meeting->options->wait_seconds;
    uint64_t notice_ns = now_ns() + NOTICE_AFTER_NS;
    char absent[MAX_CAUSE];
    meeting->deadline_ns = now_ns() + (uint64_t)(seconds * 1e9);
    while (list_absent(meeting, absent) && now_ns() < meeting->deadline_ns) {
        if (now_ns() > notice_ns && meeting->mismatch[0] == '\0') {
            fprintf(stderr, "waiting up to %g s for %s\n", seconds, absent);
            notice_ns = UINT64_MAX;
        }
        step(meeting);
    }
    if (meeting->mismatch[0] != '\0') {
        die("%s", meeting->mismatch);
    }
    if (absent[0] != '\0') {
        die("waited %g s in vain for %s. Start the same command on every host within --wait, and "
            "let TCP through to these ports",
            seconds, absent);
    }
}

void rendezvous(const struct options *options, uint32_t machines[MAX_REPLICAS])
{
    static struct meeting meeting;
    meeting.options = options;
    write_hello(&meeting.own, options);
    for (size_t i = 0; i < MAX_CALLS; i++) {
        meeting.calls[i].fd = -1;
    }
    meeting.hosts[options->id - 1].met = true;
    memcpy(meeting.hosts[options->id - 1].machine, meeting.own.machine, sizeof meeting.own.machine);
    remote_open(options);
    resolve_hosts(&meeting);
    start_listening(&meeting);
    meet_all(&meeting);
    close(meeting.listener);
    for (size_t i = 0; i < MAX_CALLS; i++) {
        hang_up(&meeting.calls[i]);
    }
    for (uint32_t i = 0; i < options->replicas; i++) {
        uint32_t first = 0;
        while (strcmp(meeting.hosts[first].machine, meeting.hosts[i].machine) != 0) {
            first++;
        }
        machines[i] = first + 1;
    }
}
