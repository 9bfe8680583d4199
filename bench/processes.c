/* The benchmark's dealings with the operating system. */
#include "bench/processes.h"

#include <errno.h>
#include <ftw.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

static const int ending_signals[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};
static volatile sig_atomic_t caught_signal;
static bool is_child;

static struct {
    _Atomic bool taken;
    char cause[MAX_CAUSE];
} * failure; /* shared with the children */

static void note_failure(const char *cause)
{
    if (failure != NULL && !atomic_exchange(&failure->taken, true)) {
        snprintf(failure->cause, sizeof failure->cause, "%s", cause);
    }
}

const char *first_failure(void)
{
    return failure != NULL ? failure->cause : "";
}

static __attribute__((format(printf, 1, 0))) void print_failure(const char *format,
                                                                va_list arguments)
{
    char cause[MAX_CAUSE];
    vsnprintf(cause, sizeof cause, format, arguments);
    note_failure(cause);
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, cause);
}

void complain(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_failure(format, arguments);
    va_end(arguments);
}

void die(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_failure(format, arguments);
    va_end(arguments);
    if (is_child) {
        _exit(1); /* the exit handlers are the parent's */
    }
    exit(1);
}

void make_printable(char *text, size_t size)
{
    text[size - 1] = '\0';
    for (; *text != '\0'; text++) {
        if (*text < ' ' || *text > '~') {
            *text = '?';
        }
    }
}

static void note_signal(int number)
{
    caught_signal = number;
}

static void handle_ending_signals(void (*handler)(int))
{
    struct sigaction action = {.sa_handler = handler};
    for (size_t i = 0; i < sizeof ending_signals / sizeof *ending_signals; i++) {
        sigaction(ending_signals[i], &action, NULL);
    }
}

void catch_signals(void)
{
    failure = allocate_shared(sizeof *failure);
    handle_ending_signals(note_signal);
}

static void exit_if_signalled(void)
{
    if (caught_signal != 0) {
        char cause[64];
        snprintf(cause, sizeof cause, "ended by signal %d (%s)", caught_signal,
                 strsignal(caught_signal));
        note_failure(cause);
        exit(128 + caught_signal);
    }
}

bool wait_ready(struct pollfd *fds, size_t count, uint64_t timeout_ns)
{
    struct timespec timeout = to_timespec(timeout_ns);
    exit_if_signalled();
    int ready = ppoll(fds, count, &timeout, NULL);
    exit_if_signalled();
    return ready > 0;
}

bool wait_readable(int fd, int other_fd, uint64_t timeout_ns)
{
    struct pollfd fds[] = {{.fd = fd, .events = POLLIN}, {.fd = other_fd, .events = POLLIN}};
    return wait_ready(fds, 2, timeout_ns);
}

void sleep_ns(uint64_t duration_ns)
{
    wait_readable(-1, -1, duration_ns);
}

void pin_to(int cpu)
{
    if (cpu < 0) {
        return;
    }
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET((size_t)cpu, &set);
    if (sched_setaffinity(0, sizeof set, &set) != 0) {
        die("cannot run on CPU %d: %s", cpu, strerror(errno));
    }
}

void *allocate(size_t size)
{
    void *memory = calloc(1, size);
    if (memory == NULL) {
        die("no memory for %zu bytes", size);
    }
    return memory;
}

void *allocate_shared(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) {
        die("no shared memory for %zu bytes: %s", size, strerror(errno));
    }
    return memory;
}

void free_shared(void *memory, size_t size)
{
    munmap(memory, size);
}

pid_t spawn(void (*run)(void *arg), void *arg)
{
    pid_t parent = getpid();
    fflush(NULL);
    pid_t pid = fork();
    if (pid < 0) {
        die("cannot start a process: %s", strerror(errno));
    }
    if (pid > 0) {
        return pid;
    }
    is_child = true;
    caught_signal = 0;
    handle_ending_signals(SIG_IGN); /* the parent decides when its children end */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() == parent) { /* else it died before the line above */
        run(arg);
    }
    _exit(0);
}

bool reap(pid_t pid)
{
    int status = 0;
    while (waitpid(pid, &status, 0) < 0 && errno == EINTR) {
        exit_if_signalled();
    }
    return WIFEXITED(status) && WEXITSTATUS(status) == 0;
}

void kill_and_reap(pid_t pid)
{
    kill(pid, SIGKILL);
    while (waitpid(pid, NULL, 0) < 0 && errno == EINTR) {
    }
}

bool has_ended(pid_t pid)
{
    return waitpid(pid, NULL, WNOHANG) != 0;
}

union endpoint resolve(const char *host, uint16_t port)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM};
    struct addrinfo *found = NULL;
    union endpoint endpoint = {.v6 = {0}};
    int error = getaddrinfo(host, NULL, &hints, &found);
    if (error != 0) {
        die("cannot resolve '%s': %s", host, gai_strerror(error));
    }
    memcpy(&endpoint, found->ai_addr, found->ai_addrlen);
    freeaddrinfo(found);
    endpoint.v6.sin6_port = htons(port); /* it lies at the same offset in both families */
    return endpoint;
}

socklen_t endpoint_size(const union endpoint *endpoint)
{
    return endpoint->any.sa_family == AF_INET ? sizeof endpoint->v4 : sizeof endpoint->v6;
}

bool endpoint_is_loopback(const union endpoint *endpoint)
{
    if (endpoint->any.sa_family == AF_INET) {
        return ntohl(endpoint->v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    }
    return IN6_IS_ADDR_LOOPBACK(&endpoint->v6.sin6_addr);
}

static int without_nagle(int fd)
{
    int on = 1;
    if (fd >= 0) {
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    }
    return fd;
}

static int abandon(int fd)
{
    int error = errno;
    if (fd >= 0) {
        close(fd);
    }
    errno = error;
    return -1;
}

int bind_shared(const union endpoint *endpoint)
{
    int on = 1;
    int fd = socket(endpoint->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(fd, &endpoint->any, endpoint_size(endpoint)) != 0) {
        return abandon(fd);
    }
    return fd;
}

int start_connecting(union endpoint from, const union endpoint *to)
{
    if (from.any.sa_family != to->any.sa_family) {
        from = (union endpoint){.v6 = {.sin6_family = to->any.sa_family}};
    }
    from.v6.sin6_port = 0;
    int fd = bind_shared(&from);
    if (fd < 0 || (connect(fd, &to->any, endpoint_size(to)) != 0 && errno != EINPROGRESS)) {
        return abandon(fd);
    }
    return without_nagle(fd);
}

int reserve_port(const char *host, uint16_t *port)
{
    int on = 1;
    union endpoint endpoint = resolve(host, 0);
    socklen_t size = endpoint_size(&endpoint);
    int fd = socket(endpoint.any.sa_family, SOCK_STREAM, 0);
    if (fd < 0 || bind(fd, &endpoint.any, size) != 0 ||
        setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        getsockname(fd, &endpoint.any, &size) != 0) {
        die("cannot bind to %s, which must be an address of this machine: %s", host,
            strerror(errno));
    }
    *port = ntohs(endpoint.v6.sin6_port);
    return fd;
}

int listen_on_loopback(uint16_t *port)
{
    int fd = reserve_port("127.0.0.1", port);
    if (listen(fd, 16) != 0) {
        die("cannot listen on loopback: %s", strerror(errno));
    }
    return fd;
}

int connect_to_loopback(uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof address) != 0) {
        close(fd);
        return -1;
    }
    return without_nagle(fd);
}

int accept_connection(int listener)
{
    return without_nagle(accept(listener, NULL, NULL));
}

char *make_scratch_directory(const char *parent)
{
    char *path = NULL;
    if ((mkdir(parent, 0777) != 0 && errno != EEXIST) ||
        asprintf(&path, "%s/ringstar-bench-XXXXXX", parent) < 0 || mkdtemp(path) == NULL) {
        die("cannot make a directory in '%s': %s", parent, strerror(errno));
    }
    return path;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    return remove(path);
}

void remove_scratch_directory(char *path)
{
    if (nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS) != 0) {
        fprintf(stderr, "cannot remove %s: %s\n", path, strerror(errno));
    }
    free(path);
}
