from unlag.jobs.fit import FrequencyReport as FrequencyReport
