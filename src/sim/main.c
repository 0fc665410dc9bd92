/* main.c: viola-sim's arguments, and what happens to the daemon in each seed. */
#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/units.h"
#include "graph/check/checked_config.h"
#include "runtime/runtime.h"
#include "sim/alarm.h"
#include "sim/client.h"
#include "sim/faults.h"
#include "sim/life.h"
#include "sim/model.h"
#include "sim/replay.h"
#include "sim/survives.h"
#include "sim/traits.h"

#define SMALL_MEMORY (16 * MIB)

static const char usage[] =
    "usage: viola-sim CONFIG... [--seeds N | --seed S] [--first S] [--seconds T] [--lives L]\n"
    "                 [--early] [--fault KIND]\n"
    "Crashes the graph of CONFIG on simulated disks, and checks every read.\n"
    "Further configs are applied in turn, under load.\n\n"
    "  --seeds N    run N seeds (default 20)\n"
    "  --first S    the first of them (default 1), or 'random'\n"
    "  --seconds T  run seeds for this long instead\n"
    "  --lives L    starts of the daemon in each seed (default 24)\n"
    "  --early      aim the crashes at recovery\n"
    "  --fault KIND give every seed this fault besides its crashes, or 'none'\n"
    "  --seed S     replay one seed, with the daemon's log\n\n"
    "With --trace FILE or --workload NAME it reports speed on modelled disks instead.\n";

static struct {
    struct error config_paths;
    uint64_t first, seeds, seconds, lives;
    bool is_verbose, is_early;
    const char *const *fault; /* in fault_names, or NULL for any */
    uint64_t deaths, power_cuts, early_crashes, undecided, completed;
} run = {.first = 1, .seeds = 20, .lives = 24};

static double real_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static enum life_end live(struct fate fate)
{
    int status = 0;

    world->fate = fate;
    world->life = (struct life){world->stage, world->stage, .began_at = world->clock};
    for_each_disk (disk)
        disk->life = (struct disk_life){0};
    faults_begin_life();

    pid_t pid = fork();
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        alarm_start();
        if (!run.is_verbose)
            dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
        runtime_run(life_run, NULL);
    }
    if (pid < 0 || waitpid(pid, &status, 0) < 0)
        log_fatal("cannot run the daemon: %m");
    if (WIFEXITED(status) && WEXITSTATUS(status) >= LIFE_STOPPED &&
        WEXITSTATUS(status) <= LIFE_FAILED)
        return (enum life_end)WEXITSTATUS(status);
    error_format(&world->failure, "the daemon died by itself: %s",
                 WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it exited");
    return LIFE_FAILED;
}

static const struct fate restful = {.requests = 100, .verifies_first = true, .rests = true};

static bool may_lack_redundancy(void)
{
    for_each_disk (disk)
        if (disk->is_suspect && disk_is_redundant(disk))
            return true;
    for_each_spec (spec, stages.configs[world->stage])
        if (traits_of(spec)->can_reshape && world->healed_stage != world->tried_stage)
            return true;
    return false;
}

static struct fate draw_fate(void)
{
    struct fate fate = {.requests = random_scale(600), .verifies_first = !one_in(4)};

    /* Only a life that rests tells the model that the redundancy is back. */
    if (world->is_formatted && may_lack_redundancy() && one_in(8))
        return restful;
    /* Early crashes strike during recovery, or during init. */
    if (!one_in(8))
        fate.events_to_crash = one_in(4) ? random_scale(40) : 20 + random_below(fate.requests * 2);
    faults_plan(&fate);
    /* A request to an array is many events, and what its jobs do takes more. */
    if (world->disk_count > 2 && one_in(4)) {
        fate.events_to_crash *= world->disk_count;
        fate.events_to_sickness *= world->disk_count;
    }
    if (stages.count > 1 && one_in(3))
        fate.change_after = random_scale(100 * VIOLA_MILLISECOND);
    /* A deep graph takes so many events to recover that few crashes would meet a client. */
    fate.spares_start = !run.is_early && world->is_formatted && !one_in(3);
    return fate;
}

/* A disk may have lost its cache just before the claim, with no time for the node to drop it. */
static bool claim_needs_power_cut(void)
{
    for_each_disk (disk)
        if (world->life.claim.node && disk->life.has_told_of_loss)
            return true;
    return false;
}

/* False if the life has broken a promise. */
static bool passes(struct fate fate)
{
    enum life_end end = live(fate);
    bool is_power_cut = (!fate.dies_idle && one_in(2)) || claim_needs_power_cut();

    if (end == LIFE_FAILED)
        return false;
    narrate("%s%s", end == LIFE_CRASHED ? "crash" : "stop", is_power_cut ? ", power cut" : "");
    run.deaths += end == LIFE_CRASHED && !is_power_cut;
    run.power_cuts += end == LIFE_CRASHED && is_power_cut;
    run.early_crashes += end == LIFE_CRASHED && !world->life.has_served;
    if (is_power_cut) {
        disks_cut_power();
        host_cut_power();
    }
    faults_end_life();
    clients_end_life(is_power_cut);
    world->has_crashed |= end == LIFE_CRASHED;
    return true;
}

/* If the last life has ended with a claim, a life without that many members follows. */
static bool claim_holds(void)
{
    struct claim claim = world->life.claim;

    if (!claim.node)
        return true;
    survives_take_members(claim);
    return passes(
        (struct fate){.requests = random_scale(100), .claim = claim, .verifies_first = true});
}

/* Without redundancy, a block that a crash may have torn cannot be told from one that has rotted.
 * There the rot comes last, after a crash that has torn nothing. */
static bool conclude(bool wants_rot)
{
    struct fate before_rot = restful, last = restful;

    before_rot.dies_idle = last.is_last = true;
    if (!world->is_formatted && !passes(restful))
        return false;
    if (wants_rot && !passes(before_rot))
        return false;
    if (wants_rot && world->life.has_healed)
        faults_rot(false);
    if (!passes(last))
        return false;
    run.undecided += world->life.needs_person;
    run.completed += world->stage + 1 == stages.count;
    return true;
}

static bool survives(uint64_t seed)
{
    world->random_state = seed;
    world->is_formatted = world->has_crashed = world->has_failed_note = world->has_empty_note =
        false;
    world->has_changed_under_fault = false;
    model->volume_count = model->tick = 0;
    world->stage = world->healed_stage = world->tried_stage = world->crowded_count = 0;
    host_reset();
    disks_reset();
    world->fault = one_in(4) ? FAULT_NONE : (enum fault)(1 + random_below(FAULT_COUNT - 1));
    if (run.fault)
        world->fault = (enum fault)(run.fault - fault_names);

    bool wants_rot = world->fault == FAULT_ROT || world->fault == FAULT_BAD_SECTOR;
    for (uint64_t i = 0; i < run.lives; i++) {
        if (!passes(draw_fate()) || !claim_holds())
            return false;
        if (wants_rot && clients_have_volumes() && one_in(run.lives - i) && faults_rot(true))
            wants_rot = false;
    }
    return conclude(wants_rot);
}

static int run_seeds(void)
{
    double start = real_seconds();
    uint64_t count = 0;

    for (; run.seconds ? real_seconds() - start < (double)run.seconds : count < run.seeds;
         count++) {
        if (survives(run.first + count))
            continue;
        printf("seed %" PRIu64 " FAILED: %s\nreplay it with: viola-sim %s%s%s%s --lives %" PRIu64
               " --seed %" PRIu64 "\n",
               run.first + count, world->failure.text, run.config_paths.text,
               run.is_early ? " --early" : "", run.fault ? " --fault " : "",
               run.fault ? *run.fault : "", run.lives, run.first + count);
        return 1;
    }
    printf("%" PRIu64 " seeds from %" PRIu64 " passed: %" PRIu64 " process deaths, %" PRIu64
           " power cuts, %" PRIu64 " requests, %" PRIu64 " reads checked, %" PRIu64
           " errors under faults, %" PRIu64 " verbs, digest %016" PRIx64 "\n"
           "%" PRIu64 " crashes before the clients began, %" PRIu64 " configs applied, %" PRIu64
           " degraded starts, %" PRIu64 " seeds left waiting for a person\n"
           "%" PRIu64 " requests overlapped another, %" PRIu64 " checks for leaked space\n"
           "%" PRIu64 " seeds reached the last config, %" PRIu64 " claims to survive were tested\n"
           "%.0f crash-and-recover cycles a second\n",
           count, run.first, run.deaths, run.power_cuts, world->requests, world->reads_checked,
           world->errors_allowed, world->verbs, world->digest, run.early_crashes, world->changes,
           world->degraded_lives, run.undecided, world->overlaps, world->leak_checks, run.completed,
           world->claims_tested, (double)(run.deaths + run.power_cuts) / (real_seconds() - start));
    return 0;
}

static int parse_fault(const char *name, struct error *error)
{
    error_format(error, "there is no fault '%.40s'; choose one of:", name);
    for (size_t i = 0; i < FAULT_COUNT; i++) {
        error_format(error, "%s %s", error->text, fault_names[i]);
        run.fault = strcmp(name, fault_names[i]) == 0 ? &fault_names[i] : run.fault;
    }
    return run.fault ? 0 : -EINVAL;
}

static int parse_option(int option, struct error *error)
{
    if (option == 'k')
        return parse_fault(optarg, error);
    if (option == 'e') {
        run.is_early = true;
        return 0;
    }
    if (option == 'f' && strcmp(optarg, "random") == 0) {
        run.first = random_token() >> 16;
        return 0;
    }
    if (option == 's') {
        run.seeds = 1;
        run.is_verbose = true;
    }
    return parse_number(optarg,
                        option == 'n'   ? &run.seeds
                        : option == 't' ? &run.seconds
                        : option == 'l' ? &run.lives
                                        : &run.first,
                        error);
}

/* Returns an exit code, or -1 to go on. */
static int parse_arguments(int count, char **arguments)
{
    static const struct option options[] = {{"seeds", required_argument, NULL, 'n'},
                                            {"seed", required_argument, NULL, 's'},
                                            {"first", required_argument, NULL, 'f'},
                                            {"seconds", required_argument, NULL, 't'},
                                            {"lives", required_argument, NULL, 'l'},
                                            {"early", no_argument, NULL, 'e'},
                                            {"fault", required_argument, NULL, 'k'},
                                            {"help", no_argument, NULL, 'h'},
                                            {0}};
    struct error error;

    for (int option; (option = getopt_long(count, arguments, "h", options, NULL)) != -1;) {
        if (option == 'h' || option == '?') {
            fputs(usage, option == 'h' ? stdout : stderr);
            return option == 'h' ? 0 : 2;
        }
        if (parse_option(option, &error) < 0) {
            log_info("%s", error.text);
            return 2;
        }
    }
    if (optind < count && count - optind <= MOST_STAGES && run.seeds)
        return -1;
    fputs(usage, stderr);
    return 2;
}

int main(int count, char **arguments)
{
    if (replay_is_wanted(count, arguments))
        return replay_main(count, arguments);

    struct error error;
    int code = parse_arguments(count, arguments);

    if (code >= 0)
        return code;
    host_create();
    alarm_prepare();
    model_create();
    world->is_verbose = run.is_verbose;
    for (char **path = arguments + optind; *path; path++) {
        struct checked_config *checked;

        if (checked_config_load(*path, &checked, &error) < 0 || stages_add(checked, &error) < 0) {
            log_info("%s", error.text);
            return 2;
        }
        /* The real hierarchy may exist already, and here it must be formatted afresh. */
        for (size_t i = 0; i < checked->config.node_count; i++)
            checked->config.nodes[i]->allow_weaker = true;
        error_format(&run.config_paths, "%s%s%s", run.config_paths.text,
                     stages.count > 1 ? " " : "", *path);
    }

    /* Little memory brings out more bugs, and makes forks faster. */
    const struct config *config = &stages.configs[0]->config;
    bool is_given = section_find(document_daemon_section(&config->document), "memory");
    runtime_create(&simulated_host, is_given ? config->settings.memory : SMALL_MEMORY,
                   FEWEST_FIBERS);
    return run_seeds();
}
