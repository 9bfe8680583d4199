/* The groups of tests that run on a real link. Each returns how many failed. */
#ifndef RS_TESTS_RDMA_SUITES_H
#define RS_TESTS_RDMA_SUITES_H

int run_client_tests(void);
int run_delivery_tests(void);
int run_door_tests(void);
int run_connection_tests(void);
int run_refusal_tests(void);
int run_transport_tests(void);

#endif
