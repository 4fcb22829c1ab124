FROM python:3.11-slim

WORKDIR /source
COPY requirements.lock .
RUN pip install --no-cache-dir -r requirements.lock
COPY pyproject.toml README.md ./
COPY app app
COPY clearing clearing
COPY migrations migrations
RUN pip install --no-cache-dir --no-deps . && useradd --create-home --uid 10001 freqclear

USER 10001
WORKDIR /home/freqclear
# The database, with the keys that it keeps, must outlive the container.
ENV FREQCLEAR_DATABASE_URL=sqlite:////home/freqclear/freqclear.db
VOLUME /home/freqclear
EXPOSE 8000
CMD ["freqclear", "serve", "--host", "0.0.0.0"]
