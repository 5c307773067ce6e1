import com.fasterxml.jackson.annotation.JsonProperty;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.util.Properties;
import org.apache.kafka.clients.consumer.ConsumerConfig;
import org.apache.kafka.clients.producer.ProducerConfig;
import org.apache.kafka.common.serialization.Deserializer;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.serialization.Serializer;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;

/** The job of recursion.py on Kafka Streams: Processor API, in-memory stores, exactly-once. */
public final class StreamsJob {
    private static final ObjectMapper JSON = new ObjectMapper();

    /** A covariate or, if it has one, a label. */
    public record Input(
            @JsonProperty("event_id") String id,
            String stream,
            String time,
            double prediction,
            Double label) {}

    public record Interval(double lower, double upper) {}

    public record Output(
            @JsonProperty("event_id") String id,
            String stream,
            String time,
            Interval set,
            double prediction,
            double threshold,
            double alpha,
            int epoch) {}

    /** The stores hold numbers as recursion.py does, in eight bytes each. */
    static final class Join extends ContextualProcessor<String, Input, String, Output> {
        private static final int Q = 0, SETTLED = 1, WAITING = 2, MOST_WAITING = 3;
        private static final double[] UNSELECTED = {};

        private final double alpha, atLeast, initial, step, decay;
        private KeyValueStore<String, double[]> events, thresholds;

        Join(JsonNode job) {
            alpha = job.get("alpha").asDouble();
            atLeast = job.get("at_least").asDouble();
            initial = job.get("initial").asDouble();
            step = job.get("step").asDouble();
            decay = job.get("decay").asDouble();
        }

        @Override
        public void init(ProcessorContext<String, Output> context) {
            super.init(context);
            events = context.getStateStore("events");
            thresholds = context.getStateStore("thresholds");
        }

        @Override
        public void process(Record<String, Input> record) {
            Input input = record.value();
            boolean isLabel = input.label() != null;
            double[] half = isLabel ? new double[] {input.label()} : decide(record);
            double[] first = events.get(input.id());
            if (first == null) {
                events.put(input.id(), half);
                return;
            }
            events.put(input.id(), null); // delete() would read the value once more
            double[] pending = isLabel ? first : half;
            if (pending.length > 0) {
                settle(record.key(), pending[0], pending[1], isLabel ? half[0] : first[0]);
            }
        }

        private double[] decide(Record<String, Input> record) {
            Input event = record.value();
            double prediction = event.prediction();
            if (prediction < atLeast) {
                return UNSELECTED;
            }
            double[] threshold = thresholds.get(record.key());
            if (threshold == null) {
                threshold = new double[] {initial, 0, 0, 1};
            }
            threshold[MOST_WAITING] = Math.max(threshold[MOST_WAITING], ++threshold[WAITING]);
            thresholds.put(record.key(), threshold);
            double q = threshold[Q], radius = Math.max(q, 0);
            Interval set = new Interval(prediction - radius, prediction + radius);
            context().forward(record.withValue(new Output(
                    event.id(), event.stream(), event.time(), set, prediction, q, alpha, 0)));
            return new double[] {prediction, q};
        }

        private void settle(String stream, double prediction, double issued, double label) {
            double[] threshold = thresholds.get(stream);
            double error = issued < 0 || label < prediction - issued || label > prediction + issued ? 1 : 0;
            threshold[WAITING]--;
            double decayed = Math.pow(++threshold[SETTLED], -decay);
            threshold[Q] += step * Math.min(decayed, 1 / threshold[MOST_WAITING]) * (error - alpha);
            thresholds.put(stream, threshold);
        }
    }

    private static StoreBuilder<KeyValueStore<String, double[]>> store(String name) {
        Serializer<double[]> pack = (topic, numbers) -> {
            if (numbers == null) {
                return null;
            }
            ByteBuffer bytes = ByteBuffer.allocate(Double.BYTES * numbers.length);
            for (double number : numbers) {
                bytes.putDouble(number);
            }
            return bytes.array();
        };
        Deserializer<double[]> unpack = (topic, bytes) -> {
            if (bytes == null) {
                return null;
            }
            double[] numbers = new double[bytes.length / Double.BYTES];
            ByteBuffer.wrap(bytes).asDoubleBuffer().get(numbers);
            return numbers;
        };
        return Stores.keyValueStoreBuilder(
                Stores.inMemoryKeyValueStore(name), Serdes.String(), Serdes.serdeFrom(pack, unpack));
    }

    private static Topology topology(JsonNode job) {
        ObjectReader reader = JSON.readerFor(Input.class);
        ObjectWriter writer = JSON.writerFor(Output.class);
        Deserializer<Input> parse = (topic, bytes) -> {
            try {
                return reader.readValue(bytes);
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        };
        Serializer<Output> print = (topic, output) -> {
            try {
                return writer.writeValueAsBytes(output);
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        };
        // The cache absorbs a threshold's many writes. On events, it costs more than it saves.
        return new Topology()
                .addSource("inputs", new StringDeserializer(), parse,
                        job.get("covariates").asText(), job.get("labels").asText())
                .addProcessor("join", () -> new Join(job), "inputs")
                .addStateStore(store("events"), "join")
                .addStateStore(store("thresholds").withCachingEnabled(), "join")
                .addSink("output", job.get("output").asText(), new StringSerializer(), print, "join");
    }

    public static void main(String[] arguments) throws IOException {
        JsonNode job = JSON.readTree(new File(arguments[0]));
        Properties settings = new Properties();
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, job.get("address").asText());
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, job.get("group").asText());
        settings.put(StreamsConfig.STATE_DIR_CONFIG, job.get("folder").asText() + "/state");
        settings.put(StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2);
        settings.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, 2);
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, job.get("commit_interval_ms").asInt());
        settings.put(StreamsConfig.BUFFERED_RECORDS_PER_PARTITION_CONFIG, 20_000);
        settings.put(StreamsConfig.consumerPrefix(ConsumerConfig.MAX_POLL_RECORDS_CONFIG), 5000);
        settings.put(StreamsConfig.consumerPrefix(ConsumerConfig.FETCH_MAX_WAIT_MS_CONFIG), 50);
        settings.put(StreamsConfig.producerPrefix(ProducerConfig.BATCH_SIZE_CONFIG), 262_144);
        settings.put(StreamsConfig.producerPrefix(ProducerConfig.RETRY_BACKOFF_MS_CONFIG), 2);
        KafkaStreams streams = new KafkaStreams(topology(job), settings);
        Runtime.getRuntime().addShutdownHook(new Thread(streams::close));
        streams.start();
    }
}
