/* The groups of tests. Each returns how many of its tests failed. */
#ifndef RS_TESTS_RUNTIME_SUITES_H
#define RS_TESTS_RUNTIME_SUITES_H

int test_settings(void);
int test_store(void);
int test_power_cuts(void);
int test_requests(void);
int test_polling(void);
int test_sooner(void);
int test_turns(void);
int test_side_by_side(void);
int test_snapshots(void);
int test_durability(void);
int test_damage(void);
int test_versions(void);
int test_backups(void);
int test_own_files(void);
int test_changes(void);
int test_fixtures(void);

/* Flips every `stride`th bit of a data directory in turn. */
int test_every_bit(unsigned stride);

/* Adds the fixtures of the current disk format, which must not exist yet. */
int write_fixtures(void);

#endif
