/* The apply threads.
 *
 * One thread is woken at a time, and wakes the next before it starts its own call if more are
 * ready. So no call waits for a slow one while a thread is idle, and a batch of quick ones costs
 * the polling thread one wake-up. A thread that finishes a call starts what waited for it by
 * itself. */
#include "runtime/crew.h"

#include "runtime/node.h"

static _Thread_local const ringstar_node *employer;

bool rs_on_crew(const ringstar_node *node)
{
    return employer == node;
}

/* With the lock. The thread that worked last comes first, as it may not be asleep yet. */
static struct rs_hand *choose_to_rouse(struct rs_crew *crew)
{
    struct rs_hand *hand = crew->idle;
    if (hand == NULL || crew->rousing || !rs_schedule_has_ready(&crew->schedule)) {
        return NULL;
    }
    crew->idle = hand->next_idle;
    crew->rousing = true;
    return hand;
}

static void unlock_and_rouse(struct rs_crew *crew)
{
    struct rs_hand *hand = choose_to_rouse(crew);
    pthread_mutex_unlock(&crew->lock);
    if (hand != NULL) {
        rs_gate_open(&hand->roused);
    }
}

/* ---- On an apply thread ---- */

static bool has_room_for_a_reply(struct rs_hand *hand)
{
    /* Pairs with rs_crew_repay(). */
    if (atomic_load(&hand->replies_lent) == 0) {
        hand->reply_bytes = 0;
    }
    return hand->replies.size - hand->reply_bytes >= RINGSTAR_MAX_REPLY;
}

static void run_task(struct rs_hand *hand, struct rs_task *task)
{
    ringstar_node *node = hand->crew->node;
    uint8_t *reply = hand->replies.data + hand->reply_bytes;
    size_t size = 0;
    if (!atomic_load(&node->halted)) {
        size = rs_node_call(node, &task->call, task->turn.is_query, reply);
    }
    task->ran = !atomic_load(&node->halted);
    task->reply = reply;
    task->reply_size = task->call.local ? size : 0;
    task->lender = task->reply_size != 0 ? hand : NULL;
    if (task->lender != NULL) {
        hand->reply_bytes += rs_align8(size);
        atomic_fetch_add(&hand->replies_lent, 1);
    }
}

/* With the lock. Returns whether the polling thread is to be told. */
static bool finish_task(struct rs_crew *crew, struct rs_task *task)
{
    rs_schedule_finish(&crew->schedule, &task->turn);
    rs_task_append(&crew->finished, task);
    atomic_store_explicit(&crew->has_finished, true, memory_order_relaxed);
    if (task->ran && !task->turn.is_query) {
        atomic_fetch_add_explicit(&crew->commands_run, 1, memory_order_release);
    }
    bool tells = !crew->told && (task->call.local || crew->watched);
    crew->told |= tells;
    return tells;
}

static struct rs_task *task_of(struct rs_turn *turn)
{
    return turn == NULL ? NULL : (void *)((char *)turn - offsetof(struct rs_task, turn));
}

static void *work(void *arg)
{
    struct rs_hand *hand = arg;
    struct rs_crew *crew = hand->crew;
    employer = crew->node;
    pthread_mutex_lock(&crew->lock);
    for (bool tells = false; !atomic_load_explicit(&crew->dismissed, memory_order_relaxed);) {
        bool has_room = has_room_for_a_reply(hand);
        struct rs_task *task = has_room ? task_of(rs_schedule_start(&crew->schedule)) : NULL;
        bool idles = has_room && task == NULL;
        if (idles) {
            hand->next_idle = crew->idle;
            crew->idle = hand;
        }
        unlock_and_rouse(crew);
        if (tells) {
            rs_gate_open(&crew->finishing);
            rs_bell_post_news(&crew->node->bell);
        }

        if (task != NULL) {
            run_task(hand, task);
        } else {
            rs_gate_wait(idles ? &hand->roused : &hand->repaid, 0);
        }
        pthread_mutex_lock(&crew->lock);
        crew->rousing &= !idles;
        tells = task != NULL && finish_task(crew, task);
    }
    pthread_mutex_unlock(&crew->lock);
    return NULL;
}

/* ---- On the polling thread ---- */

bool rs_crew_give(struct rs_crew *crew, struct rs_task_list *tasks, bool watched)
{
    pthread_mutex_lock(&crew->lock);
    for (struct rs_task *task = tasks->first; task != NULL; task = task->next) {
        rs_schedule_add(&crew->schedule, &task->turn);
    }
    tasks->first = NULL;
    crew->watched = watched;
    bool has_finished = crew->finished.first != NULL;
    unlock_and_rouse(crew);
    return has_finished;
}

struct rs_task *rs_crew_take_back(struct rs_crew *crew)
{
    if (!atomic_load_explicit(&crew->has_finished, memory_order_relaxed)) {
        return NULL;
    }
    pthread_mutex_lock(&crew->lock);
    struct rs_task *first = crew->finished.first;
    crew->finished.first = NULL;
    crew->told = false;
    atomic_store_explicit(&crew->has_finished, false, memory_order_relaxed);
    pthread_mutex_unlock(&crew->lock);
    return first;
}

void rs_crew_repay(const struct rs_task *task)
{
    if (task->lender != NULL && atomic_fetch_sub(&task->lender->replies_lent, 1) == 1) {
        rs_gate_open(&task->lender->repaid);
    }
}

void rs_crew_await(struct rs_crew *crew)
{
    rs_gate_wait(&crew->finishing, 0);
}

void rs_crew_dismiss(struct rs_crew *crew)
{
    pthread_mutex_lock(&crew->lock);
    atomic_store(&crew->dismissed, true);
    pthread_mutex_unlock(&crew->lock);
    for (uint32_t i = 0; i < crew->count; i++) {
        rs_gate_open(&crew->hands[i].roused);
        rs_gate_open(&crew->hands[i].repaid);
    }
}

/* ---- Opening and closing ---- */

ringstar_code rs_crew_open(struct rs_crew *crew, ringstar_node *node, uint32_t most_tasks)
{
    crew->node = node;
    crew->count = (uint32_t)node->setup.config.apply_threads;
    pthread_mutex_init(&crew->lock, NULL);
    if (!rs_schedule_init(&crew->schedule, most_tasks)) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory for the apply threads' queue");
    }
    for (uint32_t i = 0; i < crew->count; i++) {
        struct rs_hand *hand = &crew->hands[i];
        hand->crew = crew;
        RS_TRY(rs_buffer_map(&hand->replies, (size_t)2 * RINGSTAR_MAX_REPLY));
        RS_TRY(rs_thread_start(&hand->thread, "ringstar-apply", work, hand));
    }
    return RINGSTAR_OK;
}

void rs_crew_close(struct rs_crew *crew)
{
    rs_crew_dismiss(crew);
    for (uint32_t i = 0; i < crew->count; i++) {
        rs_thread_join(&crew->hands[i].thread);
        rs_buffer_unmap(&crew->hands[i].replies);
    }
    rs_schedule_free(&crew->schedule);
    pthread_mutex_destroy(&crew->lock);
}
