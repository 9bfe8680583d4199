/* Runs the runtime's tests: all of them, those with "threads", or those that match a pattern. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <string.h>

int main(int argc, char **argv)
{
    if (argc > 1 && strcmp(argv[1], "write-fixtures") == 0) {
        return write_fixtures();
    }
    if (argc > 1 && strcmp(argv[1], "every-bit") == 0) {
        return test_every_bit(1);
    }
    if (argc > 1 && strcmp(argv[1], "units") == 0) {
        return test_settings() + test_store() + test_fixtures() + test_turns() > 0;
    }
    bool only_threaded = argc > 1 && strcmp(argv[1], "threads") == 0;
    if (argc > 1 && !only_threaded) {
        cmocka_set_test_filter(argv[1]);
    }
    int failed = only_threaded ? 0
                               : test_settings() + test_store() + test_power_cuts() +
                                     test_fixtures() + test_every_bit(997) + test_turns();
    failed += test_requests() + test_polling() + test_sooner() + test_snapshots() +
              test_durability() + test_damage() + test_versions() + test_backups() +
              test_own_files() + test_changes() + test_side_by_side();
    return failed > 0;
}
