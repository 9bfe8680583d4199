/* Flips each bit of one replica's data directory in turn.
 *
 * For each, the store reads the directory, and all that it tells the replica is written down. Bits
 * that give the same transcript are the same to the replica, so a real cluster is started once for
 * each transcript, and must end repaired with all of its data. */
#include "store/store.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_TRANSCRIPTS 256
#define VICTIM 2

static unsigned bit_stride;

struct trial {
    struct cluster *cluster;
    char images[MAX_NODES + 1][PATH_SIZE];
    struct tally_reply before;
    uint64_t transcripts[MAX_TRANSCRIPTS];
    size_t transcript_count;
    uint64_t bits;
    uint64_t repairs;
};

/* ---- The transcript ---- */

static const char *note(void *transcript, const void *data, size_t size)
{
    *(uint64_t *)transcript = rs_disk_checksum(data, size, *(uint64_t *)transcript);
    return NULL;
}

static ringstar_code note_state(void *transcript, struct rs_snapshot_file *snapshot)
{
    uint8_t state[RS_SECTOR];
    size_t count = 0;
    RS_TRY(rs_snapshot_read(snapshot, state, sizeof state, &count));
    assert_true(count < sizeof state);
    note(transcript, state, count);
    return RINGSTAR_OK;
}

static void note_gap(void *transcript)
{
    note(transcript, "gap", 3);
}

/* A refusal leaves the files as they are. */
static const char *note_end(void *transcript, bool dropped)
{
    note(transcript, &dropped, sizeof dropped);
    return "only looking";
}

static uint64_t transcribe(const struct trial *trial, const char *dir, struct rs_findings *findings)
{
    struct rs_dir_identity identity = {VICTIM, trial->cluster->at[VICTIM].config.protocol,
                                       "ringstar"};
    uint64_t transcript = 0;
    struct rs_loader loader = {&transcript, note, note_state, note, note_gap, note_end, NULL, NULL};
    struct rs_store *store;
    assert_ok(rs_store_open(dir, &identity, &store));
    assert_fails(rs_store_reload(store, &loader, findings), RINGSTAR_STORAGE, "only looking");
    rs_store_close(store);
    note(&transcript, findings->damage, strcspn(findings->damage, " "));
    return transcript;
}

static bool is_new(struct trial *trial, uint64_t transcript)
{
    for (size_t i = 0; i < trial->transcript_count; i++) {
        if (trial->transcripts[i] == transcript) {
            return false;
        }
    }
    assert_true(trial->transcript_count < MAX_TRANSCRIPTS);
    trial->transcripts[trial->transcript_count++] = transcript;
    return true;
}

/* ---- The cluster ---- */

static void run_cluster(struct trial *trial, bool damaged)
{
    struct cluster *cluster = trial->cluster;
    struct member *victim = &cluster->at[VICTIM];
    for (EACH_MEMBER(cluster, member)) {
        scratch_remove(member->data_dir);
        copy_files(trial->images[member->config.id], member->data_dir);
        assert_ok(member_open(member));
    }
    assert_int_equal(member_commit(victim, 8), trial->before.count + 1);
    assert_int_equal(victim->tally.digest, trial->before.digest * 31 + ringstar_key(filler(), 8));
    cluster_converge(cluster, victim);
    WAIT_UNTIL(member_status(victim).repairs == damaged);
    trial->repairs += damaged;
    cluster_close(cluster);
    struct rs_findings findings;
    transcribe(trial, victim->data_dir, &findings);
    assert_true(findings.damage[0] == '\0' && !findings.dropped);
}

static void flip_each_bit(void *arg, const char *dir, const char *name)
{
    struct trial *trial = arg;
    struct content content = content_of(dir, name);
    free(content.data);
    /* Heads start at sectors, and the sample is denser there. */
    for (size_t bit = 0; bit < 8 * content.size; bit++) {
        if (bit % (bit / 8 % RS_SECTOR < 64 ? (bit_stride + 29) / 30 : bit_stride) != 0) {
            continue;
        }
        struct rs_findings findings;
        flip_bits(dir, name, bit / 8, (uint8_t)(1U << bit % 8));
        if (is_new(trial, transcribe(trial, dir, &findings))) {
            run_cluster(trial, findings.damage[0] != '\0');
        }
        flip_bits(dir, name, bit / 8, (uint8_t)(1U << bit % 8));
        trial->bits++;
    }
}

static bool copy_at_rest(const char *dir, const char *image)
{
    scratch_remove(image);
    copy_files(dir, image);
    return summarize(dir).digest == summarize(image).digest;
}

/* A snapshot and some records after it, as a close or a crash leaves them. The reserve is never
 * read. */
static void take_images(struct trial *trial, const char *room, bool closed)
{
    struct cluster *cluster = trial->cluster;
    cluster_start(cluster);
    for (EACH_MEMBER(cluster, member)) {
        member_close(member);
        member->config.checkpoint_bytes = 1;
        assert_ok(member_open(member));
        WAIT_UNTIL(member_status(member).checkpoints > 0);
        member_close(member);
        member->config.checkpoint_bytes = 0;
    }
    cluster_start(cluster);
    cluster_converge(cluster, &cluster->at[3]);
    trial->before = (struct tally_reply){cluster->at[3].tally.count, cluster->at[3].tally.digest};
    if (closed) {
        cluster_close(cluster);
    }
    for (EACH_MEMBER(cluster, member)) {
        char name[] = {(char)('0' + member->config.id), '\0'};
        char *image = path_join(trial->images[member->config.id], room, name);
        WAIT_UNTIL(copy_at_rest(member->data_dir, image));
        content_write(image, RS_RESERVE_NAME, "", 0);
    }
    cluster_close(cluster);
}

static void flip_all(void **state, ringstar_protocol protocol)
{
    static struct trial trial;
    char room[PATH_SIZE];
    trial = (struct trial){.cluster = cluster_plan(state, 3, ON_DISK)};
    for (EACH_MEMBER(trial.cluster, member)) {
        member->config.protocol = protocol;
        member->config.failure_timeout_ns = 300 * RINGSTAR_MS;
    }
    assert_true(scratch_create_in_memory(room));
    take_images(&trial, room, protocol == RINGSTAR_PROTOCOL_MENCIUS);
    each_file(trial.images[VICTIM], flip_each_bit, &trial);
    scratch_remove(room);
    print_message("%lu bits, %zu transcripts, %lu of them repaired\n", trial.bits,
                  trial.transcript_count, trial.repairs);
    assert_true(trial.repairs >= 8);
}

static void any_flipped_bit_is_repaired_or_does_not_matter(void **state)
{
    flip_all(state, RINGSTAR_PROTOCOL_RAFT_STAR);
}

static void any_flipped_bit_is_repaired_or_does_not_matter_under_mencius(void **state)
{
    flip_all(state, RINGSTAR_PROTOCOL_MENCIUS);
}

int test_every_bit(unsigned stride)
{
    const struct CMUnitTest every_bit[] = {
        CLUSTER_TEST(any_flipped_bit_is_repaired_or_does_not_matter),
        CLUSTER_TEST(any_flipped_bit_is_repaired_or_does_not_matter_under_mencius),
    };
    bit_stride = stride;
    return cmocka_run_group_tests(every_bit, NULL, NULL);
}
