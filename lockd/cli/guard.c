/* The guard: a process that kills a command's group when `ringstar lock` cannot, because it has
 * itself been killed or stopped. No signal handler could do that. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lockd/base/timers.h"
#include "lockd/cli/cli.h"

/* Small enough to go through a pipe in one piece. */
typedef struct order {
    int64_t group;
    uint64_t kill_at_ms;
} order;

static _Noreturn void watch(int orders)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    setsid(); /* out of reach of signals for the shell's job */
    prctl(PR_SET_NAME, "ringstar-guard");
    dup2(orders, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    order last = {.kill_at_ms = LD_NEVER};
    for (;;) {
        uint64_t left_ms = ld_minus(last.kill_at_ms, ld_now_ms());
        int ready = poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, (int)ld_min(left_ms, 1000));
        if (ready > 0 ? read(STDIN_FILENO, &last, sizeof last) != sizeof last : left_ms == 0) {
            break;
        }
    }
    if (last.group) {
        kill(-(pid_t)last.group, SIGKILL);
    }
    _exit(0);
}

bool ld_guard_start(ld_guard *guard)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0) {
        return false;
    }
    guard->fd = ends[1];
    guard->pid = fork();
    if (guard->pid == 0) {
        close(ends[1]);
        watch(ends[0]);
    }
    int error = errno;
    close(ends[0]);
    errno = error;
    return guard->pid > 0;
}

void ld_guard_order(const ld_guard *guard, pid_t group, uint64_t kill_at_ms)
{
    /* If the guard is gone, this process still does all that it would have done. */
    ssize_t written = write(guard->fd, &(order){group, kill_at_ms}, sizeof(order));
    (void)written;
}

void ld_guard_dismiss(ld_guard *guard)
{
    if (guard->pid > 0) {
        kill(guard->pid, SIGKILL);
        waitpid(guard->pid, NULL, 0);
        close(guard->fd);
    }
    guard->pid = 0;
}
