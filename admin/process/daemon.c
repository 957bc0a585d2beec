/* The life of the process: start-up, signals, upgrades and the end. A phase that frees modules is
 * always entered from the timer, so that no module is freed within its own callback. */
#include "admin/process/daemon.h"

#include <fcntl.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "admin/config/warnings.h"
#include "admin/fleet/tally.h"
#include "admin/process/adoption.h"
#include "admin/process/run.h"
#include "admin/process/service.h"
#include "admin/store/state_file.h"
#include "admin/upgrade/upgrade.h"
#include "lb/base/log.h"

/* How long an idle client may still send a request, which is answered with "Connection: close".
 * Closing at once would reset a request that is already on its way. */
#define STOP_GRACE_MS 500
#define UPGRADE_GRACE_MS 5000
#define ADMIN_GRACE_MS 500

/* New admin connections are left for the new process, but a slow one must not silence /healthz. */
#define ADMIN_PAUSE_MS 3000

#define TOLD_TO_STOP "it has been told to stop"

static void report_failure(struct daemon *daemon, struct problem *problem)
{
    if (*problem->field)
        loaded_config_explain(daemon->line, problem);
    log_error("%s", problem->message);
    daemon->exit_status = EXIT_FAILURE;
}

static void after_admin_grace(struct daemon *daemon, uv_timer_cb next)
{
    uv_timer_start(&daemon->timer, next, api_has_connections(daemon->api) ? ADMIN_GRACE_MS : 0, 0);
}

static void on_left(void *daemon)
{
    uv_stop(&((struct daemon *)daemon)->loop);
}

static void end_if_done(struct daemon *daemon)
{
    if (daemon->is_drained && !daemon->api)
        tally_leave(daemon->tally, on_left, daemon);
}

static void on_drained(void *context)
{
    struct daemon *daemon = context;

    if (!daemon->is_drained)
        restart_save_again(&daemon->restart, control_snapshot(daemon->control));
    daemon->is_drained = true;
    end_if_done(daemon);
}

static void on_admin_grace_over(uv_timer_t *timer)
{
    modules_close_api(timer->data);
    end_if_done(timer->data);
}

static void on_time_to_drain(uv_timer_t *timer)
{
    struct daemon *daemon = timer->data;
    const struct process_settings *process = daemon->loaded->process;

    daemon->phase = PHASE_DRAINING;
    upgrade_free(daemon->upgrade);
    daemon->upgrade = NULL;
    api_close_socket(daemon->api);
    if (!daemon->is_replaced)
        restart_save(&daemon->restart, control_snapshot(daemon->control));
    modules_retire(daemon);
    balancer_drain(daemon->balancer, daemon->is_replaced ? UPGRADE_GRACE_MS : STOP_GRACE_MS,
                   daemon->is_replaced ? process->upgrade_ms : process->shutdown_ms, on_drained,
                   daemon);
    after_admin_grace(daemon, on_admin_grace_over);
}

static void drain_soon(struct daemon *daemon)
{
    daemon->phase = PHASE_STOPPING;
    uv_timer_start(&daemon->timer, on_time_to_drain, 0, 0);
}

/* The new process may have got as far as calling itself the main process. */
static void resume_after_upgrade(struct daemon *daemon, const char *failure)
{
    struct problem problem;

    upgrade_free(daemon->upgrade);
    daemon->upgrade = NULL;
    reporter_free(daemon->reporter);
    daemon->reporter = NULL;
    overlap_release(&daemon->overlap, control_snapshot(daemon->control));
    daemon->phase = PHASE_SERVING;
    uv_timer_stop(&daemon->timer);
    if (pid_file_write(daemon->loaded->process->pid_file, &problem))
        log_error("%s", problem.message);
    service_notify("MAINPID=%d\nREADY=1", getpid());
    log_error("upgrade failed, and this process carries on: %s", failure);
    api_accept(daemon->api, true);
    control_release(daemon->control);
}

static void on_upgrade_done(void *context, int pid, const char *failure)
{
    struct daemon *daemon = context;

    if (failure) {
        resume_after_upgrade(daemon, failure);
        return;
    }
    /* systemd asks whether the main process is its child only when MAINPID changes, and a new
     * process of version 0.1.0 has named itself before it was. */
    service_notify("MAINPID=%d", getpid());
    service_notify("MAINPID=%d\nREADY=1", pid);
    log_info("upgrade: process %d has taken over; finishing the requests under way", pid);
    adoption_free(daemon->adoption); /* it must not name this process again */
    daemon->adoption = NULL;
    daemon->is_replaced = true;
    drain_soon(daemon);
}

static void on_admin_pause_over(uv_timer_t *timer)
{
    struct daemon *daemon = timer->data;

    api_accept(daemon->api, true);
}

static void start_new_process(struct daemon *daemon)
{
    overlap_hold(&daemon->overlap, control_snapshot(daemon->control));
    int error = reporter_new(&daemon->reporter, daemon->control);
    struct upgrade_options options = {
        .argv = daemon->line->argv,
        .control = daemon->control,
        .discovery = daemon->discovery,
        .predecessors = daemon->predecessors,
        .reporter = daemon->reporter,
        .admin = &daemon->admin,
        .lock = daemon->state_file ? state_file_hand_over(daemon->state_file) : -1,
        .recent_keys = daemon->overlap.fd,
        .done = on_upgrade_done,
        .context = daemon,
    };
    struct problem problem;

    uv_timer_start(&daemon->timer, on_admin_pause_over, ADMIN_PAUSE_MS, 0);
    if (error)
        problem_set(&problem, error, NULL, "cannot pass on the sessions: %s", strerror(-error));
    if (error || upgrade_new(&daemon->upgrade, &options, &problem))
        resume_after_upgrade(daemon, problem.message);
}

static void on_held(const struct change_outcome *outcome, void *context)
{
    struct daemon *daemon = context;

    if (daemon->phase == PHASE_DRAINING)
        return;
    if (daemon->phase == PHASE_STOPPING)
        drain_soon(daemon);
    else if (outcome->error)
        resume_after_upgrade(daemon, outcome->problem.message);
    else if (daemon->is_leaving)
        resume_after_upgrade(daemon, TOLD_TO_STOP);
    else
        start_new_process(daemon);
}

static void on_time_to_hold(uv_timer_t *timer)
{
    struct daemon *daemon = timer->data;

    control_hold(daemon->control, on_held, daemon);
}

/* A change that comes after the hold is refused if the upgrade succeeds, so admin clients that are
 * already connected get a moment to make theirs. */
static void begin_upgrade(struct daemon *daemon)
{
    log_info("upgrade: starting a new process");
    daemon->phase = PHASE_UPGRADING;
    api_accept(daemon->api, false);
    after_admin_grace(daemon, on_time_to_hold);
}

/* A second SIGINT is an impatient person's; a second SIGTERM may be a supervisor's echo. */
static void hurry(struct daemon *daemon, int number)
{
    if (daemon->phase == PHASE_DRAINING && !daemon->is_drained)
        balancer_drain(daemon->balancer, STOP_GRACE_MS,
                       number == SIGINT ? 0 : daemon->loaded->process->shutdown_ms, on_drained,
                       daemon);
}

static void stop(struct daemon *daemon)
{
    bool is_changing = daemon->phase != PHASE_STARTING && !daemon->upgrade;

    log_info("stopping; finishing the requests under way");
    service_notify("STOPPING=1");
    daemon->phase = PHASE_STOPPING;
    uv_timer_stop(&daemon->timer);
    uv_timer_stop(&daemon->delay_timer);
    api_close_socket(daemon->api);
    upgrade_free(daemon->upgrade);
    daemon->upgrade = NULL;
    if (is_changing)
        control_hold(daemon->control, on_held, daemon);
    else
        drain_soon(daemon);
}

static void on_delay_over(uv_timer_t *timer)
{
    stop(timer->data);
}

/* Whoever sends us clients needs time to learn that we are going. Until then, only /healthz tells.
 */
static void stop_after_delay(struct daemon *daemon)
{
    uint32_t delay_ms = daemon->loaded->process->shutdown_delay_ms;

    if (daemon->is_leaving)
        return;
    if (!delay_ms || daemon->phase == PHASE_STARTING) {
        stop(daemon);
        return;
    }
    daemon->is_leaving = true;
    if (daemon->upgrade)
        resume_after_upgrade(daemon, TOLD_TO_STOP);
    log_info("told to stop; /healthz fails, and serving goes on for %.10g s", delay_ms / 1000.0);
    uv_timer_start(&daemon->delay_timer, on_delay_over, delay_ms, 0);
}

static void on_signal(uv_signal_t *handle, int number)
{
    struct daemon *daemon = handle->data;
    bool is_stop = number == SIGTERM || number == SIGINT;

    if (number == SIGTERM && daemon->phase < PHASE_STOPPING)
        stop_after_delay(daemon);
    else if (is_stop && daemon->phase < PHASE_STOPPING)
        stop(daemon);
    else if (is_stop)
        hurry(daemon, number);
    else if (number == SIGUSR1)
        modules_reopen_log(daemon);
    else if (number == SIGHUP && daemon->phase < PHASE_STOPPING)
        reload_begin(daemon, NULL);
    else if (number == SIGUSR2 && service_is_init())
        log_warning("SIGUSR2 ignored: a container ends with its first process, so replace the "
                    "container instead");
    else if (number == SIGUSR2 && daemon->phase == PHASE_SERVING && !daemon->is_leaving)
        begin_upgrade(daemon);
    else
        log_warning("SIG%s ignored: this process is starting, stopping or being replaced",
                    number == SIGHUP ? "HUP" : "USR2");
}

static bool is_upgrade(const struct daemon *daemon)
{
    return daemon->takeover.ready >= 0;
}

static void on_first_built(const struct snapshot *snapshot, void *context)
{
    struct daemon *daemon = context;

    takeover_import(&daemon->takeover, snapshot, uv_now(&daemon->loop));
}

static void on_first_adopted(void *context)
{
    struct daemon *daemon = context;

    predecessors_follow(daemon->predecessors);
    if (is_upgrade(daemon))
        return;
    restart_init(&daemon->restart, daemon->loaded->process->state_file);
    restart_restore(&daemon->restart, control_snapshot(daemon->control),
                    !json_is_object(json_object_get(daemon->loaded->config, "redis")));
}

/* An old process names us to the supervisor itself, when we have become the supervisor's child. */
static void announce_ready(struct daemon *daemon)
{
    const struct takeover *takeover = &daemon->takeover;
    int parent = getppid();

    if (!takeover_announce_ready(takeover))
        service_notify("MAINPID=%d\nREADY=1", getpid());
    else if (service_has_manager() && takeover->process_count && takeover->processes->pid == parent)
        daemon->adoption = adoption_new(&daemon->loop, parent);
}

static void on_started(const struct change_outcome *outcome, void *context)
{
    struct daemon *daemon = context;
    struct problem problem = outcome->problem;
    char text[SOCKET_ADDRESS_TEXT_MAX];

    if (daemon->phase != PHASE_STARTING)
        return;
    if (outcome->error || modules_complete(daemon, &problem) ||
        pid_file_write(daemon->loaded->process->pid_file, &problem)) {
        report_failure(daemon, &problem);
        drain_soon(daemon);
        return;
    }

    json_auto_t *in_force = control_config_new(daemon->control);
    config_log_warnings(daemon->loaded->config, daemon->line->config_path, in_force);
    daemon->phase = PHASE_SERVING;
    restart_init(&daemon->restart, daemon->loaded->process->state_file);
    api_accept(daemon->api, true);
    log_info("admin API on %s", socket_address_format(&daemon->admin.socket->bound, text));
    announce_ready(daemon);
    if (is_upgrade(daemon))
        control_confirm(daemon->control);
    takeover_deinit(&daemon->takeover);
    malloc_trim(0); /* reading a large config takes about as much again as running it */
    log_info("ready");
}

static int start(struct daemon *daemon, struct problem *problem)
{
    int error = takeover_init(&daemon->takeover, problem);

    if (error)
        return error;
    error = loaded_config_new(&daemon->first_loaded, daemon->line, NULL, problem);
    if (error) {
        loaded_config_explain(daemon->line, problem);
        return error;
    }
    daemon->loaded = daemon->first_loaded;
    error = pid_file_check(daemon->loaded->process->pid_file, problem);
    if (!error)
        error = modules_create(daemon, problem);
    if (!error)
        control_configure(
            daemon->control,
            &(struct config_change){.config = daemon->loaded->config,
                                    .listener_tls = daemon->loaded->process->listener_tls,
                                    .is_tentative = is_upgrade(daemon),
                                    .built = on_first_built,
                                    .adopted = on_first_adopted,
                                    .done = on_started,
                                    .context = daemon});
    return error;
}

static void prepare_process(void)
{
    struct rlimit limit;
    int fd;

    /* A socket must never stand in for a standard stream that was closed. */
    while ((fd = open("/dev/null", O_RDWR)) >= 0 && fd <= STDERR_FILENO)
        continue;
    if (fd >= 0)
        close(fd);
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* so that the write fails instead */
    if (service_is_init())
        service_reap_orphans();
}

static void open_handles(struct daemon *daemon)
{
    static const int numbers[SIGNAL_COUNT] = {SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2};

    for (size_t i = 0; i < SIGNAL_COUNT; i++) {
        uv_signal_init(&daemon->loop, &daemon->signals[i]);
        daemon->signals[i].data = daemon;
        uv_signal_start(&daemon->signals[i], on_signal, numbers[i]);
    }
    uv_timer_init(&daemon->loop, &daemon->timer);
    uv_timer_init(&daemon->loop, &daemon->delay_timer);
    daemon->timer.data = daemon->delay_timer.data = daemon;
}

/* Closing a signal's handle restores its default, which would turn a clean exit into a death. */
static void close_handles(struct daemon *daemon)
{
    sigset_t late;

    sigemptyset(&late);
    for (size_t i = 0; i < SIGNAL_COUNT; i++)
        sigaddset(&late, daemon->signals[i].signum);
    pthread_sigmask(SIG_BLOCK, &late, NULL);
    for (size_t i = 0; i < SIGNAL_COUNT; i++)
        uv_close((uv_handle_t *)&daemon->signals[i], NULL);
    uv_close((uv_handle_t *)&daemon->timer, NULL);
    uv_close((uv_handle_t *)&daemon->delay_timer, NULL);
}

int daemon_run(const struct command_line *line)
{
    struct daemon daemon = {.line = line, .overlap.fd = -1};
    struct problem problem;

    prepare_process();
    if (uv_loop_init(&daemon.loop)) {
        log_error("cannot start: out of memory or descriptors");
        return EXIT_FAILURE;
    }
    open_handles(&daemon);
    if (start(&daemon, &problem))
        report_failure(&daemon, &problem);
    else
        uv_run(&daemon.loop, UV_RUN_DEFAULT);

    adoption_free(daemon.adoption);
    modules_free(&daemon);
    close_handles(&daemon);
    uv_run(&daemon.loop, UV_RUN_DEFAULT);
    uv_loop_close(&daemon.loop);
    if (daemon.loaded)
        pid_file_remove(daemon.loaded->process->pid_file);
    if (daemon.loaded != daemon.first_loaded)
        loaded_config_free(daemon.loaded);
    loaded_config_free(daemon.first_loaded);
    takeover_deinit(&daemon.takeover);
    if (daemon.exit_status == EXIT_SUCCESS)
        log_info("stopped");
    return daemon.exit_status;
}
