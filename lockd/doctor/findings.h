/* How `ringstar doctor` prints what it finds. */
#ifndef LOCKD_DOCTOR_FINDINGS_H
#define LOCKD_DOCTOR_FINDINGS_H

enum rs_verdict {
    RS_VERDICT_OK,
    RS_VERDICT_WARNING, /* verbs will work, but not at its best */
    RS_VERDICT_PROBLEM, /* verbs will not work */
    RS_VERDICTS
};

struct rs_report {
    unsigned counts[RS_VERDICTS];
};

void rs_report_finding(struct rs_report *report, enum rs_verdict verdict, const char *topic,
                       const char *format, ...) __attribute__((format(printf, 4, 5)));

/* One line of advice, under the last finding. */
void rs_report_remedy(const char *format, ...) __attribute__((format(printf, 1, 2)));

#endif
