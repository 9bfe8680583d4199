/* Descriptors that a forked child must not keep open: a child that outlived its parent would keep
 * the next one from the data directory or the port. */
#ifndef RS_OS_UNFORKED_H
#define RS_OS_UNFORKED_H

/* Has each child of fork() close `fd`, unless that is -1 or memory has run out. */
void rs_unforked_add(int fd);

/* Closes `*fd` unless it is -1, which it then becomes. */
void rs_unforked_close(int *fd);

#endif
