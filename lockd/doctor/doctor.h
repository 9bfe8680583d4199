/* `ringstar doctor`: checks that this host is ready for the verbs transport. */
#ifndef LOCKD_DOCTOR_DOCTOR_H
#define LOCKD_DOCTOR_DOCTOR_H

/* Runs the command, whose name is argv[0]. Returns 0 if nothing stands in the way, 1 if something
 * does, and 2 for bad arguments. Needs libibverbs and librdmacm. */
int rs_doctor_main(int argc, char **argv);

#endif
