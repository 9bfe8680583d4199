/* `ringstar lock`: runs a command while it holds a lock.
 *
 * No replica starts a TTL before the request for it was sent, so the lock is surely held for one
 * TTL from the sending of the last renewal that succeeded. The command's process group is dead
 * by then, and until it is, the lock is kept. */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/base/timers.h"
#include "lockd/cli/cli.h"
#include "lockd/settings/values.h"

#define EXIT_BUSY 1
#define EXIT_SIGNALLED 128
#define LONGEST_WAIT_MS 3600000 /* of one request */
#define REPLY_MS 5000
#define UNREACHABLE_MS 10000
#define RETRY_MS 50
#define GRACE_MS                                                                                   \
    2000 /* from SIGTERM to SIGKILL, for what a command that was ended leaves behind               \
          */

static const char help[] =
    "Usage: ringstar lock [FLAGS] NAME -- COMMAND [ARGUMENT...]\n\n"
    "Waits for the lock NAME, runs COMMAND, and renews the lock until COMMAND's whole process\n"
    "group has ended. COMMAND gets the fencing token in $RINGSTAR_TOKEN, beside $RINGSTAR_LOCK "
    "and\n"
    "$RINGSTAR_OWNER. If the lock is lost or cannot be renewed, the group gets SIGTERM, and "
    "SIGKILL\n"
    "before the TTL ends.\n\n"
    "  --ttl TIME                how long the lock outlives this process (10s)\n"
    "  --wait TIME               give up after this long; 0 does not wait (for ever)\n"
    "  --shared                  share the lock with other shared holders\n"
    "  --owner TEXT              the holder's name, which must be unique (HOST:PID:RANDOM)\n"
    "" LD_CLIENT_HELP "\n"
    "Exit status: COMMAND's; 1 if the wait ran out; 69 if the service cannot be used;\n"
    "75 if the lock was lost.\n";

typedef struct holder {
    ld_remote remote;
    const char *name;
    const char *owner;
    char made_up_owner[128];
    char ttl[24];
    char token[24];
    bool shared;
    uint64_t ttl_ms;
    uint64_t wait_ms;
    uint64_t renewed_ms; /* when the last renewal that succeeded was sent */
    sigset_t old_mask;
    int terminal; /* lent to the command, or -1 */
    ld_guard guard;
    pid_t child;           /* and its group */
    int child_status;      /* or -1 while it runs */
    bool ending;           /* a signal has ended it, or has asked for that */
    uint64_t grace_end_ms; /* when to kill the rest of its group, or 0 */
    int status;            /* to exit with once the group or the wait has ended; else -1 */
} holder;

typedef enum answer { YES, NO, NOT_YET, NEVER } answer;

/* From then on the lock cannot be relied on, unless it has been renewed. */
static uint64_t doubt_from_ms(const holder *h)
{
    return h->renewed_ms + h->ttl_ms * 3 / 4;
}

static uint64_t kill_at_ms(const holder *h)
{
    return h->renewed_ms + h->ttl_ms * 9 / 10;
}

/* Stops along with the command, as the shell expects of one job. No one renews meanwhile, so the
 * command goes on only if the lock must still be held. */
static void suspend(const holder *h)
{
    if (h->child) {
        kill(-h->child, SIGSTOP);
    }
    if (h->terminal >= 0 && tcgetpgrp(h->terminal) == h->child) {
        tcsetpgrp(h->terminal, getpgrp());
    }
    (void)raise(SIGSTOP);
    if (!h->child || ld_now_ms() >= doubt_from_ms(h)) {
        return;
    }
    if (h->terminal >= 0 && tcgetpgrp(h->terminal) == getpgrp()) {
        tcsetpgrp(h->terminal, h->child);
    }
    kill(-h->child, SIGCONT);
}

static void reap(holder *h)
{
    int status = 0;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG | WUNTRACED)) > 0;) {
        if (WIFSTOPPED(status)) {
            if (getpgid(pid) == h->child && h->terminal >= 0 && ld_now_ms() < doubt_from_ms(h)) {
                suspend(h);
            }
        } else if (pid == h->child) {
            h->child_status =
                WIFEXITED(status) ? WEXITSTATUS(status) : EXIT_SIGNALLED + WTERMSIG(status);
            h->ending |= WIFSIGNALED(status);
        } else if (pid == h->guard.pid) {
            h->guard.pid = 0;
        }
    }
}

/* What a command leaves running is waited for, unless a signal ended the command. */
static void check_group(holder *h)
{
    reap(h);
    if (h->child_status < 0) {
        return;
    }
    if (kill(-h->child, 0) != 0 && errno == ESRCH) {
        h->status = h->child_status;
    } else if (h->ending && !h->grace_end_ms) {
        h->grace_end_ms = ld_now_ms() + GRACE_MS;
        kill(-h->child, SIGTERM);
    } else if (h->ending && ld_now_ms() >= h->grace_end_ms) {
        kill(-h->child, SIGKILL);
    }
}

static void take_signal(holder *h, int number)
{
    if (number == SIGTSTP) {
        suspend(h);
    } else if (h->child) {
        kill(-h->child, number);
        h->ending |= number != SIGUSR1 && number != SIGUSR2;
    } else {
        h->status = EXIT_SIGNALLED + number;
    }
}

/* Sleeps until `until_ms` or a signal, which goes on to the command if there is one. */
static void doze(holder *h, uint64_t until_ms)
{
    /* The last of the group may be another process's child, whose end we are not told of. */
    uint64_t most_ms = h->child && h->child_status >= 0 ? RETRY_MS : 60000;
    struct pollfd signals = {h->remote.interrupt_fd, POLLIN, 0};
    poll(&signals, 1, (int)ld_min(ld_minus(until_ms, ld_now_ms()), most_ms));
    struct signalfd_siginfo signal;
    while (read(signals.fd, &signal, sizeof signal) == sizeof signal) {
        if (signal.ssi_signo != SIGCHLD) {
            take_signal(h, (int)signal.ssi_signo);
        }
    }
    if (h->child) {
        check_group(h);
    }
}

static answer ask(holder *h, const char *const *command, uint64_t deadline_ms, int64_t *number)
{
    ld_value reply;
    if (!ld_remote_call(&h->remote, command, deadline_ms, &reply)) {
        return NOT_YET;
    }
    *number = reply.number;
    if (reply.type != '-') {
        return reply.number > 0 ? YES : NO;
    }
    (void)snprintf(h->remote.problem, sizeof h->remote.problem, "%.*s", (int)reply.text.size,
                   reply.text.data);
    if (!ld_is(ld_prefix(reply.text, 8), "TRYAGAIN") &&
        !ld_is(ld_prefix(reply.text, 7), "UNKNOWN")) {
        return NEVER;
    }
    ld_remote_move_on(&h->remote);
    return NOT_YET;
}

static answer renew(holder *h, uint64_t deadline_ms)
{
    int64_t held = 0;
    uint64_t sent_ms = ld_now_ms();
    const char *command[] = {"LOCK.RENEW", h->name, h->owner, h->ttl, NULL};
    answer renewed = ask(h, command, deadline_ms, &held);
    if (renewed == YES) {
        h->renewed_ms = sent_ms;
    }
    return renewed;
}

/* A wait moves to the next replica this often, in case its own has stalled with the grant. */
static uint64_t ask_again_ms(const holder *h)
{
    return h->ttl_ms < 4000 ? 2000 : ld_min(h->ttl_ms / 2, 30000);
}

static answer acquire_once(holder *h, uint64_t wait_ms)
{
    char wait[24];
    int64_t token = 0;
    (void)snprintf(wait, sizeof wait, "%" PRIu64, wait_ms);
    const char *command[] = {
        "LOCK.ACQUIRE", h->name, h->owner, h->ttl, "WAIT", wait, h->shared ? "SHARED" : NULL, NULL};
    uint64_t patience_ms = wait_ms ? ld_min(wait_ms + REPLY_MS, ask_again_ms(h)) : REPLY_MS;
    answer granted = ask(h, command, ld_now_ms() + patience_ms, &token);
    if (granted != YES) {
        return granted;
    }
    (void)snprintf(h->token, sizeof h->token, "%" PRId64, token);
    /* The grant came at some moment of the wait; a renewal gives a moment to count from. */
    return renew(h, ld_now_ms() + ld_min(h->ttl_ms / 2, REPLY_MS)) == YES ? YES : NOT_YET;
}

static bool acquire(holder *h)
{
    uint64_t give_up_ms = h->wait_ms == LD_NEVER ? LD_NEVER : ld_now_ms() + h->wait_ms;
    uint64_t failing_since_ms = 0;
    while (h->status < 0) {
        uint64_t now_ms = ld_now_ms();
        uint64_t wait_ms = ld_min(give_up_ms > now_ms ? give_up_ms - now_ms : 0, LONGEST_WAIT_MS);
        answer granted = acquire_once(h, wait_ms);
        if (granted == YES) {
            return true;
        }
        bool waited = wait_ms > 0 && h->remote.reached &&
                      ld_now_ms() - now_ms >= ld_min(ask_again_ms(h), REPLY_MS);
        if (!failing_since_ms || waited) {
            failing_since_ms = ld_now_ms();
        }
        if (granted == NO && wait_ms < LONGEST_WAIT_MS) {
            ld_complain("the lock %s is busy", h->name);
            h->status = EXIT_BUSY;
        } else if (granted == NEVER || ld_now_ms() - failing_since_ms > UNREACHABLE_MS) {
            ld_complain("cannot take the lock: %s", h->remote.problem);
            h->status = EX_UNAVAILABLE;
        } else {
            doze(h, ld_now_ms() + RETRY_MS);
        }
    }
    return false;
}

static _Noreturn void become_command(const holder *h, char **command, pid_t parent)
{
    setpgid(0, 0);
    if (h->terminal >= 0) {
        tcsetpgrp(h->terminal, getpid());
    }
    prctl(PR_SET_PDEATHSIG, SIGKILL); /* no one would renew the lock for it */
    ld_guard_order(&h->guard, getpid(), kill_at_ms(h));
    if (getppid() != parent) {
        _exit(EX_TEMPFAIL);
    }
    sigprocmask(SIG_SETMASK, &h->old_mask, NULL);
    setenv("RINGSTAR_TOKEN", h->token, 1);
    setenv("RINGSTAR_LOCK", h->name, 1);
    setenv("RINGSTAR_OWNER", h->owner, 1);
    execvp(command[0], command);
    int error = errno;
    ld_complain("cannot run %s: %s", command[0], strerror(error));
    _exit(error == ENOENT ? 127 : 126);
}

/* The command gets a process group, so that all of it can be stopped, and with it the terminal. */
static void start_command(holder *h, char **command)
{
    h->terminal = isatty(STDIN_FILENO) && tcgetpgrp(STDIN_FILENO) == getpgrp() ? STDIN_FILENO : -1;
    pid_t parent = getpid();
    /* Those of the group that lose their parents become our children, and so are reaped. */
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    pid_t child = ld_guard_start(&h->guard) ? fork() : -1;
    if (child == 0) {
        become_command(h, command, parent);
    }
    if (child < 0) {
        ld_complain("fork: %s", strerror(errno));
        h->status = EX_OSERR;
        return;
    }
    setpgid(child, child);
    h->child = child;
}

/* Renews until the command ends. Returns NULL, or why the lock can no longer be relied on. */
static const char *hold(holder *h)
{
    while (h->status < 0) {
        uint64_t now_ms = ld_now_ms();
        uint64_t renew_at_ms = h->renewed_ms + h->ttl_ms / 5;
        uint64_t give_up_ms = doubt_from_ms(h);
        if (now_ms >= give_up_ms) {
            return *h->remote.problem ? h->remote.problem : "it was not renewed in time";
        }
        if (now_ms >= renew_at_ms) {
            answer renewed = renew(h, ld_min(now_ms + h->ttl_ms / 5, give_up_ms));
            if (renewed == NO) {
                return "it expired or was released";
            }
            if (renewed == YES) {
                *h->remote.problem = '\0';
                ld_guard_order(&h->guard, h->child, kill_at_ms(h));
            }
            renew_at_ms = ld_min(ld_now_ms() + RETRY_MS, give_up_ms);
        }
        doze(h, renew_at_ms);
    }
    /* After a stop of this process, the guard may have been what ended the group. */
    return h->child && ld_now_ms() >= kill_at_ms(h) ? "it was not renewed in time" : NULL;
}

static void stop_command(holder *h)
{
    if (h->status < 0) {
        kill(-h->child, SIGTERM);
    }
    while (h->status < 0 && ld_now_ms() < kill_at_ms(h)) {
        doze(h, kill_at_ms(h));
    }
    for (uint64_t until_ms = ld_now_ms() + GRACE_MS; h->status < 0 && ld_now_ms() < until_ms;) {
        kill(-h->child, SIGKILL);
        doze(h, until_ms);
    }
    h->status = EX_TEMPFAIL;
}

static void release(holder *h)
{
    int64_t held = 0;
    uint64_t deadline_ms = ld_now_ms() + ld_min(h->ttl_ms, REPLY_MS);
    const char *command[] = {"LOCK.RELEASE", h->name, h->owner, NULL};
    while (ask(h, command, ld_min(ld_now_ms() + REPLY_MS / 2, deadline_ms), &held) == NOT_YET) {
        if (ld_now_ms() >= deadline_ms) {
            ld_complain("the lock %s is left to expire: %s", h->name, h->remote.problem);
            return;
        }
        doze(h, ld_now_ms() + RETRY_MS);
    }
}

static void run(holder *h, char **command)
{
    h->remote.looks_up = false; /* nothing may block from here until the command has ended */
    start_command(h, command);
    const char *lost = hold(h);
    if (lost) {
        stop_command(h);
    }
    ld_guard_dismiss(&h->guard);
    if (h->child && h->terminal >= 0 && tcgetpgrp(h->terminal) == h->child) {
        tcsetpgrp(h->terminal, getpgrp());
    }
    h->child = 0;
    if (lost) {
        ld_complain("lost the lock %s (%s), and stopped %s", h->name, lost, command[0]);
        *h->token = '\0';
    }
}

static uint64_t take_duration(ld_flags *flags, const char *name, uint64_t ms)
{
    const char *text = ld_flags_take(flags, name);
    if (text && !ld_parse_duration(text, &ms)) {
        ld_usage_error(flags, "--%s: \"%s\" is not a duration such as 500ms or 10s", name, text);
    }
    return ms;
}

static void make_up_owner(holder *h)
{
    char host[65] = "";
    uint64_t unique = ld_wall_us();
    gethostname(host, sizeof host - 1);
    if (getrandom(&unique, sizeof unique, 0) < 0) {
        ld_complain("getrandom: %s; the owner's name holds the time instead", strerror(errno));
    }
    (void)snprintf(h->made_up_owner, sizeof h->made_up_owner, "%s:%d:%016" PRIx64, host, getpid(),
                   unique);
    h->owner = h->made_up_owner;
}

static void catch_signals(holder *h)
{
    static const int caught[] = {SIGCHLD, SIGINT,  SIGTERM, SIGHUP,
                                 SIGQUIT, SIGTSTP, SIGUSR1, SIGUSR2};
    sigset_t signals;
    sigemptyset(&signals);
    for (size_t i = 0; i < LD_COUNT(caught); i++) {
        sigaddset(&signals, caught[i]);
    }
    (void)signal(SIGCHLD, SIG_DFL);
    h->remote.interrupt_fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    if (h->remote.interrupt_fd < 0) {
        ld_fatal("signalfd: %s", strerror(errno));
    }
    sigaddset(&signals, SIGTTOU);
    sigaddset(&signals, SIGPIPE);
    sigprocmask(SIG_BLOCK, &signals, &h->old_mask);
}

int ld_lock_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(&flags, argc, argv, help);
    char **command = flags.rest;
    if (!command || !command[0]) {
        ld_usage_error(&flags, "give the command after --");
    }
    flags.rest = NULL;
    holder h = {.name = flags.words[0], .terminal = -1, .child_status = -1, .status = -1};
    h.ttl_ms = take_duration(&flags, "ttl", 10000);
    h.wait_ms = take_duration(&flags, "wait", LD_NEVER);
    h.shared = ld_flags_take_switch(&flags, "shared");
    h.owner = ld_flags_take(&flags, "owner");
    if (h.ttl_ms < 100) {
        ld_usage_error(&flags, "--ttl must be 100ms or more, to leave time for renewals");
    }
    ld_remote_init(&h.remote, &flags);
    ld_flags_finish(&flags, 1);
    (void)snprintf(h.ttl, sizeof h.ttl, "%" PRIu64, h.ttl_ms);
    if (!h.owner) {
        make_up_owner(&h);
    }
    ld_remote_look_up_all(&h.remote);
    catch_signals(&h);
    if (acquire(&h)) {
        run(&h, command);
    }
    int status = h.status;
    if (*h.token) {
        release(&h);
    }
    close(h.remote.interrupt_fd);
    ld_remote_free(&h.remote);
    return status;
}
