/* Runs the tests of real links on the transport that the first argument names. */
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"

int main(int argc, char **argv)
{
    take_arguments(argc, argv);
    int failed = run_delivery_tests();
    failed += run_connection_tests();
    failed += run_refusal_tests();
    failed += run_client_tests();
    failed += run_transport_tests();
    failed += test_transport != RINGSTAR_TRANSPORT_TCP ? run_door_tests() : 0;
    return failed != 0;
}
