/* The subcommands of `ringstar`, and what they share: flags and a client. */
#ifndef LOCKD_CLI_CLI_H
#define LOCKD_CLI_CLI_H

#include <sys/types.h>

#include "lockd/base/resp.h"
#include "lockd/io/tls.h"

#define LD_EXIT_USAGE 2

#define LD_LOGIN_HELP                                                                              \
    "  --password-file FILE      the service's password ($RINGSTAR_PASSWORD_FILE)\n"               \
    "  --admin-password-file FILE  the administrator's ($RINGSTAR_ADMIN_PASSWORD_FILE)\n"          \
    "  --tls                     speak TLS, and trust the system's authorities\n"                  \
    "  --tls-ca-file FILE        speak TLS, and trust these ($RINGSTAR_TLS_CA_FILE)\n"

#define LD_CLIENT_HELP                                                                             \
    "  --server HOST:PORT[,...]  replicas to try in turn ($RINGSTAR_SERVER, or "                   \
    "127.0.0.1:7379)\n" LD_LOGIN_HELP

/* Each takes its own name as argv[0], and returns the exit status. */
int ld_serve_main(int argc, char **argv);
int ld_dev_main(int argc, char **argv);
int ld_lock_main(int argc, char **argv);
int ld_status_main(int argc, char **argv);
int ld_member_main(int argc, char **argv);
int ld_transfer_main(int argc, char **argv);
int ld_recover_main(int argc, char **argv);
int ld_backup_main(int argc, char **argv);
int ld_restore_main(int argc, char **argv);
int ld_verify_main(int argc, char **argv);
int ld_doctor_main(int argc, char **argv);

/* flags.c */

#define LD_MAX_FLAGS 64
#define LD_MAX_WORDS 4

typedef struct ld_flag {
    char name[64];
    const char *value; /* "true" for a switch that stands alone */
    bool taken;
} ld_flag;

typedef struct ld_flags {
    const char *subcommand;
    ld_flag at[LD_MAX_FLAGS];
    size_t count;
    const char *words[LD_MAX_WORDS]; /* arguments that are not flags */
    size_t word_count;
    char **rest; /* what follows "--", or NULL */
} ld_flags;

/* Reads --name VALUE and --name=VALUE. Prints `help` and exits for --help; exits on a mistake. */
void ld_flags_parse(ld_flags *flags, int argc, char **argv, const char *help);

/* The flag's value, or NULL. */
const char *ld_flags_take(ld_flags *flags, const char *name);
bool ld_flags_take_switch(ld_flags *flags, const char *name);

/* Exits unless every flag was taken and there are `words` other arguments. */
void ld_flags_finish(const ld_flags *flags, size_t words);

_Noreturn void ld_usage_error(const ld_flags *flags, const char *format, ...) LD_PRINTF(2, 3);

/* guard.c */

typedef struct ld_guard {
    pid_t pid;
    int fd;
} ld_guard;

/* On failure, errno says why. */
bool ld_guard_start(ld_guard *guard);

/* Has it kill the group at that time, or when this process ends, unless another order comes. */
void ld_guard_order(const ld_guard *guard, pid_t group, uint64_t kill_at_ms);
void ld_guard_dismiss(ld_guard *guard);

/* client.c */

#define LD_MAX_SERVERS 32

typedef struct ld_known_server {
    ld_bytes name;
    struct addrinfo *addresses; /* from the last lookup that succeeded, or NULL */
} ld_known_server;

/* A connection to one of several replicas, which blocks up to a deadline. */
typedef struct ld_remote {
    ld_known_server servers[LD_MAX_SERVERS];
    size_t server_count;
    size_t in_use;
    bool looks_up; /* before each connection; a lookup has no deadline */
    ld_buf password;
    ld_tls_context *trust; /* NULL without TLS */
    ld_tls *tls;
    int fd;
    int parked_fd;    /* the connection before, or -1 */
    bool reached;     /* whether the last command was sent */
    bool timed_out;   /* whether some replica was too slow for it */
    int interrupt_fd; /* ends a wait when it becomes readable; or -1 */
    ld_buf in;
    char problem[512];
} ld_remote;

/* Takes the flags of LD_CLIENT_HELP. Exits on a mistake. */
void ld_remote_init(ld_remote *remote, ld_flags *flags);
void ld_remote_free(ld_remote *remote);

/* Finds the addresses of every server, for when `looks_up` is turned off. */
void ld_remote_look_up_all(ld_remote *remote);

/* Sends the next command to the next replica. The connection stays open until the next move, so
 * that a wait on it keeps its place in the queue until a retry has taken that over. */
void ld_remote_move_on(ld_remote *remote);

/* Sends a command that ends with NULL, once, to the first replica that accepts a connection.
 * The reply lasts until the next call. Without one it sets `problem` and moves on. */
bool ld_remote_call(ld_remote *remote, const char *const *command, uint64_t deadline_ms,
                    ld_value *reply);

/* The same, for a caller that does not try again: replicas that were only slow to answer get
 * further turns until the deadline. */
bool ld_remote_call_patiently(ld_remote *remote, const char *const *command, uint64_t deadline_ms,
                              ld_value *reply);

#endif
