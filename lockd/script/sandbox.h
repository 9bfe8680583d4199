/* The worker process, in which Lua runs. */
#ifndef LOCKD_SCRIPT_SANDBOX_H
#define LOCKD_SCRIPT_SANDBOX_H

int ld_worker_main(int argc, char **argv);

#endif
